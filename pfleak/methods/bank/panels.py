"""The default method's reasoning as charts."""

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank.findings import Findings
from pfleak.methods.bank.readings import Readings, averaged
from pfleak.methods.bank.scheduler import elimination_panel
from pfleak.methods.bank.stretch import Stretch
from pfleak.methods.evidence import DISTANCE_LABEL, TIME_LABEL, Panel, Series

_MOST_POINTS = 1000


def reading_panels(stretch: Stretch) -> list[Panel]:
    """The readings alone, for a record with no leak."""
    period = max(stretch.period, np.ptp(stretch.times) / _MOST_POINTS)
    return _sensor_panels(stretch, averaged(stretch, period))


def signal_panels(findings: Findings) -> list[Panel]:
    """The readings with the fit."""
    model = findings.estimate.model
    onsets = () if model.stretch.unseen else tuple(map(findings.onset, range(model.leaks)))
    return _sensor_panels(model.stretch, model.readings, findings.residuals, onsets)


def _sensor_panels(
    stretch: Stretch, readings: Readings, residuals: Floats | None = None, onsets: tuple[float, ...] = ()
) -> list[Panel]:
    series: dict[str, list[Series]] = {"head": [], "flow": []}
    for trace, level, own in zip(stretch.traces, stretch.calibration.levels, readings.by_sensor, strict=True):
        shown = own[:: len(own) // _MOST_POINTS + 1]
        scale = 1000 if trace.kind == "flow" else 1
        time, change = readings.time[shown], readings.value[shown] - level
        series[trace.kind].append(Series(trace.column, time, scale * change, "samples"))
        if residuals is not None:
            series[trace.kind].append(Series(trace.column, time, scale * (change - residuals[shown])))
    marks = tuple(("onset", onset) for onset in onsets)
    ending = "" if residuals is None else " with the fit"
    return [
        Panel(title + ending, TIME_LABEL, f"Change of {kind} ({unit})", tuple(series[kind]), marks)
        for kind, title, unit in (("head", "Pressures", "m"), ("flow", "Flows", "L/s"))
        if series[kind]
    ]


def leak_panels(findings: Findings, leak: int) -> list[Panel]:
    """The search for one leak, its likelihood along the pipe, and its flow and λ over time."""
    estimate = findings.estimate
    search, posterior, model = estimate.searches[leak], estimate.posteriors[leak], estimate.model
    low, high = model.stretch.span
    positions = np.concatenate(
        [[low], posterior.positions[:1], posterior.positions, posterior.positions[-1:], [high]]
    )
    likelihood = Series("likelihood", positions, np.pad(posterior.density, 2))
    survivors = search.positions[search.elimination.survivors]
    nodes = Series("surviving nodes", survivors, 0 * survivors, "markers")
    seen = model.stretch.unseen[1] if model.stretch.unseen else model.stretch.times[0]
    shown = slice(model.step_at(seen), None, model.steps // _MOST_POINTS + 1)
    times = model.times[shown]
    panels = [
        elimination_panel(search.elimination, search.positions),
        Panel(
            "Likelihood along the pipe",
            DISTANCE_LABEL,
            "Relative likelihood",
            (likelihood, nodes),
            band=posterior.interval,
        ),
        Panel(
            "Leak flow",
            TIME_LABEL,
            "Flow (L/s)",
            (Series("leak flow", times, 1000 * findings.history[shown, leak, 0]),),
        ),
    ]
    if findings.orifice_coefficient(leak) is not None:
        coefficients = Series("λ", times, findings.orifice_coefficients(leak)[shown])
        panels.append(Panel("Orifice coefficient", TIME_LABEL, "λ (m^2.5/s)", (coefficients,)))
    return panels
