"""`balance`: what goes in less what comes out, before and after the filter's corrections."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pfleak.archive.inputs import with_calibrations, with_known_events
from pfleak.archive.stages import LineScan, watch_lines
from pfleak.archive.workplace import Workplace
from pfleak.detection.detector import FALSE_ALARMS_PER_YEAR
from pfleak.detection.known_events import known_rows
from pfleak.detection.ledger import COLUMNS
from pfleak.methods.live.monitor import Monitor
from pfleak.pipeline.calibration import CalibrationLike
from pfleak.pipeline.pipeline import PipelineLike, as_pipeline
from pfleak.records.moments import Moment

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Balance(pd.DataFrame):
    """What `pfleak.balance` returns: a DataFrame whose `plot()` is the balance's own picture.

    What is derived from it is a plain DataFrame, and so is plotted as pandas does.
    """

    _metadata = ["events", "pipeline", "start"]  # noqa: RUF012  pandas declares it so.

    def plot(self) -> "Figure":
        """Draw the imbalances with the threshold, the line pack and the smallest leak, with the events."""
        from pfleak.report.balance import balance_charts
        from pfleak.report.plots import stacked_figure

        return stacked_figure(balance_charts(self))


def balance(
    data: Any,
    pipeline: PipelineLike,
    *,
    false_alarms_per_year: float = FALSE_ALARMS_PER_YEAR,
    calibration: CalibrationLike | None = None,
    between: tuple[Moment | None, Moment | None] | None = None,
    known_events: Any = None,
    exclude: str | Sequence[str] = (),
    progress: bool = False,
    **read_options: Any,
) -> Balance:
    """The line's volume balance over time, as the detector sees it. See docs/evaluation.md.

    The arguments that are not listed here are those of `pfleak.scan`.

    Args:
        data: Anything that `pfleak.read` takes, of any length.
        pipeline: A `Pipeline`, or the path of its file.
        **read_options: Those of `pfleak.read`.

    Returns:
        At most some 1,500 rows of means, by the clock if there is one. `time` is in seconds, `line_pack` in
        m³ since the start, and `imbalance`, `corrected`, `threshold` and `smallest_leak` in m³/s. `event`
        names what began in that row.
    """
    Monitor(
        line := as_pipeline(pipeline), false_alarms_per_year=false_alarms_per_year
    )  # Refuse before any work.
    work = Workplace(None, None, None, progress)
    lines = with_calibrations(work.lines(data, line, read_options, balance, exclude, between), calibration)
    lines = with_known_events(lines, known_rows(known_events, "known_events"))
    with work.opened() as (folder, cache):
        (scanned,) = watch_lines(lines, folder.store, cache, float(false_alarms_per_year))
    for note in scanned.warnings:
        warnings.warn(note, stacklevel=2)
    return balance_of(scanned)


def balance_of(scanned: LineScan) -> Balance:
    table = Balance(np.array(scanned.balance, float).reshape(-1, len(COLUMNS)), columns=list(COLUMNS))
    time, clock = table["time"].to_numpy(), scanned.stream.clock
    kinds: list[dict[str, None]] = [{} for _ in time]
    for event in scanned.listed if len(time) else ():
        kinds[np.abs(time - event.onset).argmin()][event.kind] = None
    table["event"] = list(map(", ".join, kinds))
    if start := clock.timestamp(0):
        table.index = pd.DatetimeIndex(list(map(clock.timestamp, time.tolist())), name="timestamp")
    table.events, table.pipeline, table.start = scanned.listed, scanned.line.pipeline, start
    return table
