"""The bank: run candidates window by window, and drop the worst."""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pfleak.arrays import Floats, Ints
from pfleak.errors import SettingError
from pfleak.settings import require_count, require_number, worker_count

Advance = Callable[[int, int], float]


@dataclass(frozen=True, eq=False)
class Elimination:
    """How a bank ran.

    Attributes:
        costs: Accumulated cost after each window, shape (windows, candidates); NaN once dropped.
        survivors: The candidates left after the last window, best first.
    """

    costs: Floats
    survivors: Ints

    @property
    def windows_run(self) -> Ints:
        """How many windows each candidate went through."""
        return np.sum(~np.isnan(self.costs), axis=0)


def eliminate(
    advance: Advance,
    candidates: int,
    windows: int,
    *,
    share: float,
    keep: int,
    margin: float | None = None,
    n_jobs: int | None = None,
) -> Elimination:
    """Run every live candidate through each window, then drop the worst.

    Args:
        advance: `advance(candidate, window)` runs one candidate through one window and returns its
            cost so far. It touches only that candidate's state. A NaN cost counts as infinite.
        candidates: How many there are at the start.
        windows: How many windows to run.
        share: The fraction of the live candidates dropped after each window, rounded up.
        keep: Never leave fewer than this.
        margin: Never drop a candidate whose cost is within this of the best.
        n_jobs: Threads, counted as in joblib. The outcome does not depend on it.

    >>> eliminate(lambda candidate, window: abs(candidate - 2.8), 6, 3, share=0.5, keep=2).survivors.tolist()
    [3, 2]
    """
    for setting, count in (("candidates", candidates), ("windows", windows), ("keep", keep)):
        require_count(setting, count)
    require_number("share", share, 0, 1)
    if margin is not None:
        require_number("margin", margin, 0)

    def each(group: Ints, window: int) -> list[float]:
        (candidate,) = group.tolist()
        cost = advance(candidate, window)
        if not isinstance(cost, Real):
            raise SettingError(
                f"advance returned {type(cost).__name__} for candidate {candidate}. "
                "Return its cost so far, as one number."
            )
        return [cost]

    return eliminate_in_groups(each, 1, candidates, windows, share, keep, margin, n_jobs)


def eliminate_in_groups(
    advance: Callable[[Ints, int], Floats | list[float]],
    largest: int,
    candidates: int,
    windows: int,
    share: float,
    keep: int,
    margin: float | None,
    n_jobs: int | None,
) -> Elimination:
    """As `eliminate`, where one call advances a group of up to `largest` candidates and returns their costs.

    Threads gain only while a call leaves the GIL for long. A cost must not depend on the candidate's group.
    """
    workers = min(worker_count(n_jobs), candidates)
    costs = np.full((windows, candidates), np.nan)

    def groups(live: Ints) -> list[Ints]:
        count = min(workers * math.ceil(len(live) / largest / workers), len(live))
        return [live[first::count] for first in range(count)]

    window, live = 0, np.arange(candidates)
    waiting = groups(live)

    def close_window() -> None:
        nonlocal window, live
        costs[window, live] = np.fmin(costs[window, live], math.inf)
        live = survivors(live, costs[window, live], share, keep, margin)
        waiting.extend(groups(live))
        window += 1

    def work(meet: Callable[[], object]) -> None:
        with suppress(threading.BrokenBarrierError):
            while window < windows:
                while (group := _next(waiting)) is not None:
                    costs[window, group] = advance(group, window)
                meet()

    if workers == 1:
        work(close_window)
    else:
        from joblib import Parallel, delayed

        # Workers meet here after each window: a joblib call per window would poll for 10 ms each time.
        barrier = threading.Barrier(workers, close_window)
        try:
            Parallel(workers, backend="threading", batch_size=1)([delayed(work)(barrier.wait)] * workers)
        finally:
            barrier.abort()  # After an error or an interrupt, this releases the other workers.
    return Elimination(costs, live)


def _next(waiting: list[Ints]) -> Ints | None:
    try:
        return waiting.pop()  # Atomic, so no two workers take the same group.
    except IndexError:
        return None


def survivors(live: Ints, costs: Floats, share: float, keep: int, margin: float | None) -> Ints:
    """The `live` candidates that stay after one window, best first. The rest is as in `eliminate`."""
    count = max(len(live) - math.ceil(round(share * len(live), 9)), keep)
    order = np.lexsort((live, costs))
    if margin is not None:
        count = max(count, int(np.count_nonzero(costs <= costs[order[0]] + margin)))
    return live[order[:count]]
