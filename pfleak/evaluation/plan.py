"""When to inject: at times drawn across the line's operating states, and clear of what is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfleak.archive.daily_totals import PARTS
from pfleak.archive.extent import USUAL_SPEED, Extent, end_of
from pfleak.archive.stages import LineScan
from pfleak.arrays import held
from pfleak.errors import RecordError
from pfleak.events import OPERATIONS
from pfleak.records.dates import HOUR
from pfleak.signals.traces import Period, line_meters
from pfleak.studies.operating_point import least_flow

FLOWING, MANOEUVRE, SHUT_IN = STATES = ("flowing", "manoeuvre", "shut in")
_TURNS = (FLOWING, MANOEUVRE, FLOWING, SHUT_IN, FLOWING)
_USUAL_DURATION, _MOST_SAMPLES = 2 * HOUR, 20_000
_RUN_IN, _RUN_IN_SHARE = 6 * HOUR, 0.3  # the filter is given this to learn the line, as it has in service
_AT_REST = 0.05  # of the usual flow: more than a meter's offset
_SIDE = 0.25  # of a leak's duration: what is replayed before it, and after it


class PlannedLeak(NamedTuple):
    """A leak to inject. The archive is replayed from `first` to `last`.

    At rest, `share` is of the `usual_flow`. `places` are shares of the length, of which the first that has
    pressure is taken.
    """

    share: float
    turn: int
    state: str
    onset: float
    duration: float
    first: float
    last: float
    places: tuple[float, ...]
    usual_flow: float


def planned(
    scanned: LineScan,
    known: Sequence[Period],
    shares: Sequence[float],
    repeats: int,
    duration: float | None,
    seed: int,
) -> list[PlannedLeak]:
    """By onset. Each is replayed on its own, so two may overlap."""
    day = scanned.day_at(0.0)
    extent, (usual, runs, rests) = Extent.of(scanned.line.pipeline, day), _regimes(scanned)
    taken = [(0.0, min(_RUN_IN, _RUN_IN_SHARE * scanned.stream.last)), *known]
    taken += [(period.first, period.last) for period in scanned.periods]
    taken += [(gap.first, gap.last) for gap in scanned.unwatched]
    taken += [(e.onset, end_of(e) + e.alarm - e.onset) for e in scanned.events if e.kind == "leak"]
    taken = [(first, last + extent.scales.settling) for first, last in taken]
    free = {FLOWING: _without(runs, taken), SHUT_IN: _without(rests, taken)}
    wanted = duration or min(_USUAL_DURATION, _MOST_SAMPLES * day.period)
    lengths = {s: min(wanted, max((b - a for a, b in own), default=0.0) / 2) for s, own in free.items()}
    onsets = {
        state: [
            (a + _SIDE * length, b - (1 + _SIDE) * length)
            for a, b in free[state]
            if b - a > (1 + 2 * _SIDE) * length
        ]
        for state, length in lengths.items()
        if length >= min(wanted, extent.near)
    }
    if not onsets:
        raise RecordError(
            f"{scanned.line.name}: no stretch is watched and free of leaks for long enough to inject one. "
            "Give more data, or look at what pfleak.scan finds in these."
        )
    moves = [(e.onset, e.onset + extent.scales.settling) for e in scanned.events if e.kind in OPERATIONS]
    if calm := _without(onsets.get(FLOWING, []), moves):
        onsets |= {FLOWING: calm, MANOEUVRE: _without(onsets[FLOWING], calm)}
    states = [state for state in _TURNS if onsets.get(state)]
    trials = []
    for number, share in enumerate(shares):
        for turn in range(repeats):
            rng, state = np.random.default_rng([seed, number, turn]), states[turn % len(states)]
            onset, length = _drawn(onsets[state], rng), lengths[SHUT_IN if state == SHUT_IN else FLOWING]
            window, places = (
                (onset - _SIDE * length, onset + (1 + _SIDE) * length),
                rng.uniform(0.02, 0.98, 10),
            )
            trials.append(
                PlannedLeak(share, turn, state, onset, length, *window, tuple(places.tolist()), usual)
            )
    return sorted(trials, key=lambda trial: trial.first)


def _regimes(scanned: LineScan) -> tuple[float, list[Period], list[Period]]:
    """The line's usual flow, when it runs one way, and when it rests."""
    line, whole = scanned.line.pipeline, [(0.0, scanned.stream.last)]
    nominal, meters = USUAL_SPEED * line.sections[0].area, list(line_meters(line).values())
    means = np.hstack([np.array(day.means, float) for day in scanned.days])[meters]
    if not (meters and np.isfinite(means).any()):
        return (nominal, [], whole) if line.inlet.shut or line.outlet.shut else (nominal, whole, [])
    edges = np.hstack([np.linspace(day.first, day.last, PARTS, endpoint=False) for day in scanned.days])
    means = np.nan_to_num([held(own) for own in means])
    flows = means[np.abs(means).argmax(axis=0), np.arange(len(edges))]
    moving = np.abs(flows) > max(
        _AT_REST * np.quantile(np.abs(flows), 0.9), _AT_REST * nominal, least_flow(line)
    )
    ways, edges = np.sign(flows) * moving, np.append(edges, scanned.stream.last)
    # The parts on both sides of a change may hold some of it.
    changes = [(edges[part], edges[part + 2]) for part in np.flatnonzero(np.diff(ways))]
    stretches = [(a, b, moving[np.searchsorted(edges, a, "right") - 1]) for a, b in _without(whole, changes)]
    usual = float(np.median(np.abs(flows[moving]))) if moving.any() else nominal
    return (
        usual,
        [(a, b) for a, b, runs in stretches if runs],
        [(a, b) for a, b, runs in stretches if not runs],
    )


def _without(periods: Sequence[Period], taken: Sequence[Period]) -> list[Period]:
    left = list(periods)
    for first, last in taken:
        parts = [part for a, b in left for part in ((a, min(b, first)), (max(a, last), b))]
        left = [(float(a), float(b)) for a, b in parts if b > a]
    return left


def _drawn(periods: Sequence[Period], rng: np.random.Generator) -> float:
    lengths = np.diff(periods)[:, 0]
    return float(rng.uniform(*periods[rng.choice(len(periods), p=lengths / lengths.sum())]))
