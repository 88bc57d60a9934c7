"""A line's balance as charts."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfleak.events import OPERATIONS
from pfleak.methods.evidence import LITRES, TIME_LABEL, Panel, Series, Style
from pfleak.report.charts import PACK_LABEL, Chart, chart_of

_LOSSES = ("leak", "known event", "minor loss")


def balance_charts(table: Any) -> list[Chart]:
    """Of a `Balance`. The first chart stays when it is empty, since that too says something."""
    time, events = table["time"].to_numpy(), table.events
    marks = tuple((event.kind, event.onset) for event in events if event.kind in _LOSSES)

    def flow(label: str, column: str, style: Style = "line") -> Series:
        return Series(label, time, LITRES * table[column].to_numpy(), style)

    def chart(title: str, label: str, *series: Series) -> Chart:
        drawn = chart_of(Panel(title, TIME_LABEL, label, series, marks), table.pipeline, table.start)
        others = [(e.kind, e.onset) for e in events if e.kind in (*OPERATIONS, "sensor fault")]
        places = chart_of(Panel(title, TIME_LABEL, label, series, tuple(others)), table.pipeline, table.start)
        return replace(drawn, operations=places.panel.marks, shows_signals=True)

    threshold = flow("alarm threshold", "threshold", "dashed")
    charts = [
        chart(
            "Corrected imbalance, with losses marked in red and other events in grey",
            "In less out (L/s)",
            flow("corrected", "corrected"),
            threshold,
        ),
        chart("Raw imbalance of the meters", "In less out (L/s)", flow("raw", "imbalance")),
        chart("Line pack, since the start", PACK_LABEL, Series("line pack", time, table["line_pack"])),
        chart(
            "Smallest lasting leak that would be found", "Flow (L/s)", flow("smallest leak", "smallest_leak")
        ),
    ]
    return charts[:1] + [chart for chart in charts[1:] if np.isfinite(chart.panel.series[0].y).any()]
