"""A finished study: its rows, and their summary with bootstrap intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pfleak.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RESAMPLES, _AT_ONCE = 2000, 100
_PERCENTILES = (2.5, 97.5)


class Measure(NamedTuple):
    """A figure of the summary: `reduce` along the last axis of what `values` picks from the rows."""

    title: str
    values: Callable[[pd.DataFrame], Any]
    reduce: Callable[..., Any]


def _rms(values: Floats, axis: int) -> Floats:
    return np.sqrt(np.mean(values**2, axis=axis))


def _percent(flags: Floats, axis: int) -> Floats:
    return 100 * np.mean(flags, axis=axis)


def _answered(rows: pd.DataFrame, leak: bool) -> Any:
    """A failure misses a leak, but is no evidence against false alarms."""
    return rows.detected.astype(float).where(rows.leak if leak else ~rows.leak & (rows.failure == ""))


MEASURES = {
    "error_pct": Measure("Error, % of length", lambda rows: rows.error_pct, np.mean),
    "error_over_bound": Measure("Error / bound", lambda rows: rows.error_over_bound, _rms),
    "coverage_pct": Measure("Coverage, %", lambda rows: rows.covered, _percent),
    "detection_pct": Measure("Detected, %", lambda rows: _answered(rows, True), _percent),
    "false_alarm_pct": Measure("False alarms, %", lambda rows: _answered(rows, False), _percent),
    "flow_error_pct": Measure("Flow error, %", lambda rows: rows.flow_error_pct, np.mean),
    "delay": Measure("Delay, s", lambda rows: rows.delay, np.median),
    "seconds": Measure("Run time, s", lambda rows: rows.seconds, np.median),
}
COUNTS = {"runs": "Runs", "located": "Located", "failed": "Failed"}


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `pfleak.compare` returns.

    Attributes:
        results: A row per method, record and point of the sweep.
        swept: The columns of `results` that hold the swept settings.
        reused: How many rows came from the output folder.
    """

    results: pd.DataFrame
    swept: tuple[str, ...] = ()
    reused: int = 0

    def __repr__(self) -> str:
        from pfleak.report.study_table import study_text

        return study_text(self)

    def _repr_html_(self) -> str:
        from pfleak.report.study_table import study_html

        return study_html(self)

    def summary(self) -> pd.DataFrame:
        """A row per scenario, point of the sweep and method. Each figure has a 95% interval beside it, in
        the columns that end in `_low` and `_high`."""
        return self._summary.copy()

    def plot(self) -> "Figure":
        """Draw each figure of the summary with its interval, against the first setting that varies."""
        from pfleak.report.study_plot import plot_study

        return plot_study(self)

    def plot_error(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the position's error against the leak's size, into `ax` or a new figure.

        Like the two below, it returns the axes, whose `figure.savefig` writes PDF or SVG.
        """
        from pfleak.report.study_plot import drawn, error_against_size

        return drawn(error_against_size, self, ax)

    def plot_detection(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the leaks found against the false alarms, with a point for each swept threshold."""
        from pfleak.report.study_plot import detection_against_false_alarms, drawn

        return drawn(detection_against_false_alarms, self, ax)

    def plot_coverage(self, ax: "Axes | None" = None) -> "Axes":
        """Draw how often each method's 95% interval held the truth."""
        from pfleak.report.study_plot import coverage, drawn

        return drawn(coverage, self, ax)

    def to_markdown(self) -> str:
        """The summary as a Markdown table."""
        from pfleak.report.study_table import study_table
        from pfleak.report.tables import markdown

        return markdown(study_table(self))

    def to_latex(self) -> str:
        """The summary as a LaTeX `tabular`, which needs no package."""
        from pfleak.report.study_table import study_table
        from pfleak.report.tables import latex

        return latex(study_table(self))

    @cached_property
    def _summary(self) -> pd.DataFrame:
        keys = ["scenario", *self.swept, "method"]
        groups = self.results.groupby(keys, sort=False, dropna=False)
        return pd.DataFrame([dict(zip(keys, names, strict=True)) | _figures(rows) for names, rows in groups])


def _figures(rows: pd.DataFrame) -> dict[str, Any]:
    figures: dict[str, Any] = {
        "runs": len(rows),
        "located": int((rows.leak & rows.estimate.notna()).sum()),
        "failed": int((rows.failure != "").sum()),
    }
    for name, measure in MEASURES.items():
        values = measure.values(rows).dropna()
        estimate = bootstrap(values.to_numpy(float), rows.record[values.index].to_numpy(), measure.reduce)
        figures |= dict(zip((name, f"{name}_low", f"{name}_high"), estimate, strict=True))
    return figures


def bootstrap(values: Floats, records: Any, reduce: Callable[..., Any]) -> tuple[float, float, float]:
    """A figure and its 95% percentile interval. Records are resampled whole, since reruns of one are alike.

    A share that is 0 or 100% in all n records has no scatter to resample, and gets the exact binomial
    interval instead, which reaches 0.025^(1/n).

    >>> np.round(bootstrap(np.ones(20), np.arange(20), _percent), 1).tolist()
    [100.0, 83.2, 100.0]
    """
    if not len(values):
        return np.nan, np.nan, np.nan
    figure = float(reduce(values, axis=0))
    _, codes, counts = np.unique(records, return_inverse=True, return_counts=True)
    if reduce is _percent and figure in (0, 100):
        reach = 100 * (_PERCENTILES[0] / 100) ** (1 / len(counts))
        return (figure, reach, 100.0) if figure else (figure, 0.0, 100 - reach)
    if len(counts) < 2:
        return figure, np.nan, np.nan
    # A row per record. One with fewer values than the rest repeats them.
    places = (np.cumsum(counts) - counts)[:, None] + np.arange(counts.max()) % counts[:, None]
    by_record, rng = values[np.argsort(codes, kind="stable")][places], np.random.default_rng(0)
    draws = (rng.integers(len(counts), size=(_AT_ONCE, len(counts))) for _ in range(_RESAMPLES // _AT_ONCE))
    resampled = [reduce(by_record[drawn].reshape(_AT_ONCE, -1), axis=1) for drawn in draws]
    low, high = np.percentile(resampled, _PERCENTILES)
    return figure, float(low), float(high)
