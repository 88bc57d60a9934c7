"""A calibration against its pipeline file: as a table, as text and as a plot."""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pfleak.estimation.profile import Z95
from pfleak.hydraulics.chain import Chain, segment_joints
from pfleak.hydraulics.elements import between_ends
from pfleak.hydraulics.line_fill import liquid_of
from pfleak.pipeline.calibration import Calibration, Learnt
from pfleak.pipeline.display_units import Unit, decimals, figure
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE
from pfleak.pipeline.pipeline import Pipeline
from pfleak.report.tables import aligned
from pfleak.report.wording import SECONDS, isolated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLAIN = Unit("", 1.0)
_TITLES = {
    "wave speed": "Wave speed",
    "friction": "Friction over the file's",
    "pressure zero": "Zero of each gauge",
    "flow zero": "Zero of each meter",
    "gain": "Gain",
    "delay": "Delay, with damping",
    "damping": "Damping",
    "answer": "Share of a wave passed or taken",
}
_ROW_INCHES, _FRAME_INCHES = 0.24, 1.1


def calibration_table(calibration: Calibration) -> pd.DataFrame:
    rows = [(quantity, part, stated, *learnt) for quantity, part, stated, learnt in _rows(calibration)]
    table = pd.DataFrame(rows, columns=["quantity", "part", "stated", "learnt", "error"])
    order = table["quantity"].map(list(_TITLES).index)
    return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True).astype({"stated": float})


def calibration_text(calibration: Calibration) -> str:
    line, cells = Pipeline.from_dict(calibration.line), [["", "", "File", "Learnt, with its standard error"]]
    for quantity, own in calibration_table(calibration).groupby("quantity", sort=False):
        unit, title = _unit(str(quantity), line), _TITLES[str(quantity)]
        for part, *figures in own[["part", "stated", "learnt", "error"]].to_numpy().tolist():
            stated, learnt, error = (value / unit.size for value in figures)
            places = min(decimals(error, 2), 6)
            told = "" if math.isnan(stated) else f"{stated:,.6g}"
            cells.append(
                [title, isolated(part), told, f"{learnt:,.{places}f} ± {error:.{places}f} {unit.name}"]
            )
            title = ""
    misfit = calibration.wave_misfit
    waves = ", and the manoeuvres " + (
        f"to {_percent(misfit)} of their waves" if misfit else "within their noise"
    )
    return "\n".join(
        [
            _heading(calibration, line),
            aligned(cells),
            f"Friction varies along the line by about {_percent(calibration.unevenness)}"
            + (", as pipes usually do: one span cannot show it." if len(calibration.spans) == 1 else "."),
            f"The levels fit to {_percent(calibration.level_misfit)} of the loss of head"
            f"{waves * bool(calibration.manoeuvres)}.",
        ]
    )


def plot_calibration(calibration: Calibration) -> "Figure":
    from pfleak.report.fonts import drawable
    from pfleak.report.plots import grid_figure

    line, groups = (
        Pipeline.from_dict(calibration.line),
        calibration_table(calibration).groupby("quantity", sort=False),
    )
    charts = [partial(_chart, own, _TITLES[str(name)], _unit(str(name), line)) for name, own in groups]
    title = (
        f"{drawable(_heading(calibration, line))}\nDots are learnt, with 95% intervals. Bars are the file's"
    )
    return grid_figure(title, charts, 2, (5.2, _FRAME_INCHES + _ROW_INCHES * int(groups.size().max())))


def _chart(rows: pd.DataFrame, title: str, unit: Unit, axes: "Axes") -> None:
    from pfleak.report.charts import PLAIN_COLOUR, palette
    from pfleak.report.fonts import drawable

    places = np.arange(len(rows))
    stated, learnt, error = (rows[name].to_numpy() / unit.size for name in ("stated", "learnt", "error"))
    axes.plot(stated, places, "|", color=PLAIN_COLOUR, ms=11, mew=1.5)
    axes.errorbar(learnt, places, xerr=Z95 * error, fmt="o", color=palette(1)[0], ms=4)
    axes.set_yticks(places, [drawable(part) for part in rows["part"]])
    axes.locator_params("x", nbins=5)
    axes.set(title=title, xlabel=unit.name, ylim=(len(rows) - 0.5, -0.5))


def _heading(calibration: Calibration, line: Pipeline) -> str:
    until = f" up to {calibration.time:%Y-%m-%d %H:%M}" if calibration.time else ""
    counts = ((calibration.calms, "calm period"), (calibration.manoeuvres, "manoeuvre"))
    sources = " and ".join(f"{count} {noun}{'s' * (count != 1)}" for count, noun in counts)
    return f"Calibration of {isolated(line.name) or 'the line'}, from {sources}{until}"


def _percent(share: float) -> str:
    return f"{figure(100 * share, 2)}%"


def _unit(quantity: str, line: Pipeline) -> Unit:
    units = line.display_units
    known = {
        "wave speed": Unit(f"{units.length.name}/s", units.length.size),
        "delay": SECONDS,
        "damping": SECONDS,
    }
    return (known | {"pressure zero": units.pressure, "flow zero": units.flow}).get(quantity, _PLAIN)


def _rows(calibration: Calibration) -> Iterator[tuple[str, str, Any, Learnt]]:
    line = Pipeline.from_dict(calibration.line)
    joints = segment_joints(line)
    for number, fluid in enumerate(line.products or [line.fluid]):
        liquid = liquid_of(line, np.full(len(joints) - 1, fluid.density), STANDARD_TEMPERATURE)
        chain, product = (
            Chain(line, joints, liquid),
            f", {line.products[number].name}" if line.products else "",
        )
        for span in calibration.spans:
            part = line.display_units.span(span.start, span.end) + product
            speed = (span.end - span.start) / float(np.ptp(chain.travel_time([span.start, span.end])))
            yield "wave speed", part, speed, Learnt(*np.multiply(speed, span.wave_speed[number]))
            yield "friction", part, 1.0, span.friction[number]
    for sensor in line.sensors:
        if own := calibration.sensors.get(sensor.column):
            yield "flow zero" if sensor.measures == "flow" else "pressure zero", sensor.column, 0.0, own.zero
            yield "gain", sensor.column, 1.0, own.gain
            if own.delay and own.damping:
                yield "delay", sensor.column, sensor.damping or 0.0, own.delay
                yield "damping", sensor.column, sensor.damping, own.damping
    for element in between_ends(Chain(line).elements, (0.0, line.length)):
        if element.name in calibration.answers:
            yield "answer", element.name, None, calibration.answers[element.name]
