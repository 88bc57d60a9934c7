"""A line's limits as text and as a plot, in the line's own units."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pfleak.methods.evidence import Panel, Series
from pfleak.pipeline.display_units import Unit
from pfleak.report.charts import Chart
from pfleak.report.plots import draw_chart, grid_figure
from pfleak.report.tables import aligned, number
from pfleak.studies.limits import Limits, overall_bound


def limits_text(limits: Limits) -> str:
    """The conditions, the table along the line, and the best place for a sensor."""
    table, best, units = limits.table, limits.best_sensor, limits.pipeline.display_units
    length, leak = units.length, _leak_unit(limits)
    columns = [
        ("Bound", table.position_bound, length),
        *([] if best is None else [("With one more sensor", table.bound_with_sensor, length)]),
        ("Smallest found", table.smallest_detected, leak),
        ("Noise limit", table.smallest_possible, leak),
    ]
    cells = [["Leak at", *map(units.place, table.position)]]
    cells += [[f"{title}, {unit.name}", *map(number, values / unit.size)] for title, values, unit in columns]
    lines = [
        _conditions(limits),
        "",
        aligned(list(zip(*cells, strict=True))),
        "",
        "The bound is a standard error: a 95% interval reaches twice as far on each side.",
        "The smallest leak was tried on the record itself. The other figures take its noise as white."
        if limits.settings.get("tried_on_record")
        else "Noise is taken as white. Real sensors wander too: give a record alone to allow for that.",
    ]
    if np.isinf(table.to_numpy()).any():
        lines.append("A dash says that these sensors cannot place, or find, a leak there.")
    if best is not None:
        now = overall_bound(table.position_bound.to_numpy(), limits.pipeline.length)
        lines.append(
            f"The best place for one more pressure sensor is {units.place(best)}. It takes the rms bound "
            f"from {length.text(now)} to {length.text(limits.sensors.position_bound.min())}."
        )
    return "\n".join(lines)


def plot_limits(limits: Limits) -> Figure:
    """The bound, the smallest leak, and the worth of another sensor."""
    table, best, units = (
        limits.table.sort_values("position"),
        limits.best_sensor,
        limits.pipeline.display_units,
    )
    distance, length, leak = units.distance, units.length, _leak_unit(limits)

    def along(label: str, rows: pd.DataFrame, column: str, unit: Unit) -> tuple[Series, ...]:
        x, y = rows.position.to_numpy() / distance.size, rows[column].to_numpy() / unit.size
        return Series(label, x, y), Series(label, x, y, "markers")

    bounds = along("present sensors", table, "position_bound", length)
    if best is not None:
        bounds += along(f"one more at {units.place(best)}", table, "bound_with_sensor", length)
    smallest = along("found by detect", table, "smallest_detected", leak)
    smallest += along("noise limit", table, "smallest_possible", leak)
    x_label = f"Distance from the inlet ({distance.name})"
    panels = [
        Panel("Least standard error of a position", x_label, f"Bound ({length.name})", bounds),
        Panel("Smallest detectable leak", x_label, f"Leak ({leak.name})", smallest),
    ]
    if best is not None:
        panels.append(
            Panel(
                "With one more pressure sensor",
                f"The new sensor's distance from the inlet ({distance.name})",
                f"Rms bound ({length.name})",
                along("", limits.sensors, "position_bound", length),
                marks=(("best", best / distance.size),),
            )
        )
    charts = [partial(draw_chart, chart=Chart(panel)) for panel in panels]
    figure = grid_figure(_conditions(limits), charts, 1, (8.5, 2.7))
    for axes in figure.axes[:2]:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return figure


def _leak_unit(limits: Limits) -> Unit:
    """A share of the flow, unless the line is nearly at rest."""
    flow = abs(limits.settings["flow"])
    if flow >= limits.settings["leak_flow"]:
        return Unit("% of flow", flow / 100)
    return limits.pipeline.display_units.flow


def _conditions(limits: Limits) -> str:
    settings, units = limits.settings, limits.pipeline.display_units
    inlet_head = settings["pressure"] / limits.pipeline.fluid.specific_weight
    return (
        f"A leak of {units.flow.text(settings['leak_flow'])} "
        f"that opens in {settings['opening_time']:.3g} s, "
        f"{number(settings['onset'])} s into {number(settings['duration'])} s of samples "
        f"at {settings['sample_rate']:.4g} Hz.\n"
        f"The line carries {units.flow.text(settings['flow'])}, "
        f"with a gauge pressure of {units.pressure.text(inlet_head)} at the inlet."
    )
