"""The open leaks. The filter holds their total flow, and here it is shared out among them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.history import History
from pfleak.detection.hypotheses import Hypotheses, Hypothesis, OpenHole
from pfleak.detection.line_state import calms
from pfleak.detection.offtakes import offtake_end
from pfleak.detection.onsets import front_time
from pfleak.detection.spill import Spill
from pfleak.detection.witnesses import towards
from pfleak.events import Event, Log
from pfleak.tracking import kernels
from pfleak.tracking.estimator import Estimator
from pfleak.tracking.grid import WAIT
from pfleak.tracking.layout import Layout

SURE = 2.0  # standard errors
SHUT = 0.4  # of its size: a hole that has shrunk to less has closed
REVISED = 0.02  # of its flow: a leak is reported again when that has changed by more
_REPORTED_GROWTH = 2.0  # of its volume: a leak is also reported again at each doubling
_MEASURED = 8 * WAIT  # the epochs over which a leak is measured


@dataclass
class OpenLeak:
    """An open leak. Its `size` is its flow over the filter's `drive`, the root of the pressure.

    `error` is a share of that size.
    """

    event: Event
    size: float
    drive: float
    onset: int
    since: int
    found: int
    spill: Spill
    error: float
    first_drive: float
    least: float = 0.0
    place: str = "the line"


class Leaks:
    """Opens a leak when the test says so, and closes it when the filter has lost its flow.

    Attributes:
        changed: The epoch up to which the last opening or closing accounts for any stir.
    """

    def __init__(
        self, layout: Layout, history: History, log: Log, estimator: Estimator, oddities: list[float]
    ) -> None:
        self._oddities = oddities
        self._layout, self._history, self._log, self._estimator = layout, history, log, estimator
        self.changed = -WAIT
        self._fall = -np.inf, 0.0
        self.holes: list[OpenLeak] = []

    @property
    def newest(self) -> OpenHole | None:
        if not self.holes:
            return None
        estimator, hole = self._estimator, self.holes[-1]
        losses = (
            np.maximum(estimator.means(estimator.next - 1)[estimator.at.loss : estimator.at.growth], 1e-30)
            ** 2
        )
        is_drained = bool(estimator.figure(kernels.TRACKED_DRIVE, estimator.next - 1) < SHUT / 2 * hole.drive)
        return OpenHole(hole.onset, hole.size * hole.drive, losses / losses.sum(), is_drained)

    def open(self, leak: Hypothesis, alarm: float, evidence: dict[str, float]) -> None:
        estimator, onset, error = self._estimator, min(self._first_sign(leak), alarm), leak.error / leak.size
        drive = float(estimator.figure(kernels.TRACKED_DRIVE, estimator.next - 1))
        shares = estimator.grid.shares(np.array([leak.position]))[0]
        spill = Spill(estimator, leak.onset, shares, onset, alarm - onset, leak.is_slow)
        spill.add(estimator.next, sum(hole.size for hole in self.holes))
        event = self._log.add(
            kind="leak",
            onset=onset,
            alarm=alarm,
            leak_flow=leak.size,
            reason=self._reason(leak.size, evidence),
            evidence=evidence,
            **spill.fields(leak.size / drive, error),
        )
        self.holes.append(
            OpenLeak(
                event, leak.size / drive, drive, leak.onset, leak.onset, estimator.next, spill, error, drive
            )
        )
        self.changed = estimator.next

    def tally(self, stop: int, growth: float = 1.0) -> None:
        """Count the epochs before `stop`, and report each leak whose volume has grown by that factor."""
        total = sum(hole.size for hole in self.holes)
        for hole in self.holes:
            hole.spill.add(stop, total - hole.size)
            if hole.spill.fields(hole.size, hole.error)["volume"] > growth * (hole.event.volume or 0.0):
                self._revise(hole)

    def _revise(self, hole: OpenLeak, **changes: Any) -> None:
        volume = hole.spill.fields(hole.size, hole.error, changes.get("end"))
        hole.event = self._log.revise(hole.event, **changes, **volume)

    def note(self, change: Hypothesis) -> None:
        """A fall in the loss times the closing that it may prove to be."""
        if change.size < -min(hole.size * hole.drive for hole in self.holes) / 2:
            self._fall = change.onset, self._first_sign(change)

    def review(self, hypotheses: Hypotheses, stop: int) -> None:
        """Measure the newest leak again, and close what the epochs just before `stop` no longer show."""
        estimator = self._estimator
        self.tally(stop, _REPORTED_GROWTH)
        past = np.arange(max(stop - _MEASURED, self.holes[-1].since, estimator.oldest), stop)
        if len(past) < WAIT // 3 or estimator.figure(kernels.TRACKED_VOID, stop - 1):
            return
        drives = estimator.figure(kernels.TRACKED_DRIVE, past)
        sizes, errors = self._totals(past) / drives, estimator.figure(kernels.LOSS_ERROR, past) / drives
        self._measure(sizes - sum(hole.size for hole in self.holes[:-1]), errors, drives)
        if stop - self.holes[-1].onset < 16 * WAIT:
            self._describe(self.holes[-1])
        recent = slice(-WAIT // 3, None)
        while self.holes:
            total = sum(hole.size for hole in self.holes)
            hole = min(self.holes, key=lambda hole: abs(total - hole.size - sizes[-1]))
            left = sizes[recent].max() - (total - hole.size)
            # A line that has lost its pressure leaks nothing, through a hole that is still there.
            if (
                left > np.clip(3 * errors[-1], SHUT / 3 * hole.size, SHUT * hole.size)
                or drives[recent].min() < (SHUT if self._fall[0] > hole.onset else 1 - SHUT / 2) * hole.drive
            ):
                break
            self._close(hole, hypotheses, int(past[sizes > total - hole.size / 2].max(initial=past[0])), stop)

    def _measure(self, sizes: Floats, errors: Floats, drives: Floats) -> None:
        """The newest leak's size is its mean while it was about as large as it has surely been."""
        hole = self.holes[-1]
        least = np.maximum(sizes - SURE * errors, (sizes - errors) / SURE)
        if not hole.least:  # A rupture may be found before the fall in pressure that it brings itself.
            hole.first_drive = min(hole.first_drive, drives[-1])
        # As a line loses its pressure, a small error in that is a large one in the size.
        is_lost = drives < (1 - SHUT / 2) * hole.first_drive
        least, errors = np.where(is_lost, 0, least), np.where(is_lost, 0, errors)
        if least.max() > hole.least:
            hole.least, hole.drive = least.max(), drives[least.argmax()]
        if (full := (sizes > hole.least - SURE * errors) & (sizes > hole.least / 2) & (errors > 0)).any():
            size = float(np.average(sizes[full], weights=errors[full] ** -2))
            hole.error = float(errors[full].min()) / max(size, 1e-300)
            # Once it is known, it is not talked down, or a closing that shows slowly would never show.
            hole.size = max(size, hole.size) if len(sizes) == _MEASURED else size
        # The figure is given in full once the leak has settled, and not left wherever a revision caught it.
        tolerance = 0.0 if self._has_just_settled(hole) else REVISED
        flow = float(hole.size * hole.drive)
        if not math.isclose(flow, hole.event.leak_flow or 0, rel_tol=tolerance):
            self._revise(hole, leak_flow=flow, reason=self._reason(flow, hole.event.evidence, hole.place))

    def _has_just_settled(self, hole: OpenLeak) -> bool:
        return 0 <= self._estimator.next - hole.onset - 6 * WAIT < WAIT // 3

    def _describe(self, hole: OpenLeak) -> None:
        """Add what a young leak shows only once the line has settled: an upset around it, or an end at it."""
        layout, estimator, event = self._layout, self._estimator, hole.event
        if "calm_from" not in event.evidence and (times := calms(layout, estimator, hole.onset, hole.found)):
            hole.event = self._log.revise(event, evidence={**event.evidence, **times})
        is_due = self._has_just_settled(hole)
        if is_due and len(self.holes) == 1 and (end := offtake_end(layout, estimator, hole.onset)):
            hole.place = f"at the {end} station"
            hole.event = self._log.revise(
                hole.event,
                kind="station offtake",
                reason=self._reason(hole.size * hole.drive, event.evidence, hole.place),
            )

    def _close(self, hole: OpenLeak, hypotheses: Hypotheses, fell: int, stop: int) -> None:
        estimator, at = self._estimator, self._estimator.at
        if self._fall[0] < fell - WAIT // 2:  # The hole's own looseness took it up, so it is timed now.
            found = hypotheses.weigh(max(fell - WAIT // 2, hole.onset + 1), fell, self.newest)
            falls = [
                each for each in found if each.cause == "hole" and each.size < 0 and each.onset <= fell + 1
            ]
            self._fall = fell, self._first_sign(falls[0]) if falls else float(estimator.epochs(fell)["time"])
        self._revise(hole, end=max(self._fall[1], hole.event.onset))
        self.holes.remove(hole)
        if fell < hole.onset + WAIT:  # Swapped meters make such a leak of a passing wave.
            self._oddities.append(hole.event.onset)
        self.changed = stop
        for other in self.holes:
            other.since = stop
        if not self.holes:
            variances = np.zeros(at.size)
            variances[at.loss : at.friction] = -1
            variances[at.swelling] = (self._totals(np.array([stop - 1]))[0] * estimator.model.per_volume) ** 2
            estimator.admit(stop - 1, variances)

    def _reason(self, flow: float, evidence: Mapping[str, float], place: str = OpenLeak.place) -> str:
        amount = self._layout.pipeline.display_units.flow.text(flow)
        if evidence["throughput"] > max(flow, self._estimator.model.rest):
            amount += f" ({flow / evidence['throughput']:.1%} of the flow)"
        return f"{amount} is leaving {place}, beyond what line pack explains."

    def _totals(self, epochs: np.ndarray) -> Floats:
        at = self._estimator.at
        return self._estimator.means(epochs)[:, at.loss : at.growth].sum(axis=1)

    def _first_sign(self, step: Hypothesis) -> float:
        """When a step in the loss first showed at a sensor."""
        if step.seen is not None:
            return step.seen
        line, epoch = self._layout.pipeline, self._estimator.model.epoch
        travel = np.abs(line.travel_time(self._layout.positions) - line.travel_time(step.position))
        now = self._estimator.epochs(self._estimator.next - 1)
        signs = np.sign(step.size) * towards(self._layout, step.position)
        wave = abs(step.size) * self._estimator.model.impedance
        began = float(self._estimator.epochs(step.onset)["time"]) - epoch + self._history.tick / 2
        before = self._estimator.epochs(max(step.onset - WAIT // 4, self._estimator.oldest))
        # On a line that already moves, any front may be another's.
        if before["stir"] ** 2 > max(before["noise"], (wave / 10) ** 2):
            return began + travel.min()
        waves = wave / self._layout.to_head
        return front_time(self._history, signs, began + travel.min(), epoch, int(now["row"]), waves)
