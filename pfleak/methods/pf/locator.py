"""From fitted windows to leaks, with a warning wherever a position cannot be trusted."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfleak.estimation.profile import Posterior
from pfleak.methods.evidence import Panel
from pfleak.methods.likelihood.diagnostics import WIDEST_INTERVAL
from pfleak.methods.likelihood.panels import flow_panels, signal_panels
from pfleak.methods.pf.error_budget import error_budget
from pfleak.methods.pf.panels import search_panels
from pfleak.methods.pf.posterior import particles, size, volume
from pfleak.methods.pf.refinement import Located, estimate, estimate_pair
from pfleak.methods.pf.search import BankSettings, candidates_in
from pfleak.methods.pf.timing_facts import timing_facts
from pfleak.methods.result import Leak
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Alarm, Window

_MOST_LEAKS_AT_ONCE = 3
_WIDEST_NOMINAL_INTERVAL = 0.9  # of the span; the nominal model comes with its own warning
_IRREGULAR_OPENING = 0.06  # of the leak's flow
_FLOW_RATIO = 3.0  # a fit this far from the balance has found something other than the detector's leak
_SOUND_SENSOR = 5.0  # tolerances
# In standard errors. A search over many places picks the most striking, so it must clear more.
_CLEAR_FLOW, _CERTAIN_FLOW, _OFF_THE_END, _WELL_OFF_THE_END = 3.5, 5.0, 2.7, 4.0
_UNDETERMINED = (
    "These sensors cannot determine the leak's position. Another sensor, faster sampling or a longer record "
    "would help."
)


@dataclass
class Locator:
    """Fits the windows of one record, and collects their leaks, warnings and charts."""

    sound: SoundRecord
    reaches: int
    bank: BankSettings
    leaks: list[Leak] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    wave_speed: float | None = None

    def locate(
        self, window: Window, alarms: list[Alarm], covered: int = 0, *, unproven: bool = False
    ) -> None:
        """Place the leaks of `alarms` from the `covered`-th on. An `unproven` one may not exist."""
        if len(alarms) > _MOST_LEAKS_AT_ONCE or np.ptp(window.span) == 0:
            self.give_up(
                alarms[covered:],
                "Too many leaks are open at once, or too few sensors work, to place them all.",
            )
            return
        if not (located := self._followed(window, alarms)):
            self.give_up(alarms[covered:], "The model could not follow the line, which may have run slack.")
            return
        if unproven and located.flow_significance(0) < _CLEAR_FLOW:
            self.warnings.append("The record shows no loss of flow from the given onset on.")
            return
        if len(alarms) == 1 and (masked := located.masked_span(0)):
            located = self._beyond(masked, window, alarms) or located
        self._report(located, alarms, covered)

    def give_up(self, alarms: list[Alarm], reason: str) -> None:
        self.list_only(alarms)
        self.warnings.append(reason)

    def list_only(self, alarms: list[Alarm]) -> None:
        """List the leaks as the detector has them."""
        self.leaks += map(_unplaced, alarms)

    def widen(self, interval: tuple[float, float], window: Window) -> None:
        """Give the newest leak a wider interval, and no position if that is nearly the whole line."""
        leak = self.leaks[-1] = replace(self.leaks[-1], position_interval=interval, particles=None)
        if np.ptp(interval) > _WIDEST_NOMINAL_INTERVAL * np.ptp(window.span) and leak.position is not None:
            self.leaks[-1] = replace(leak, position=None, node=None, error_budget=None)
            self.warnings.append(_UNDETERMINED)

    def reconsider(self, window: Window, alarm: Alarm) -> None:
        """Fit a leak to what passed for an operation. A true one puts that leak at an end or a branch."""
        if not (located := self._followed(window, [alarm])):
            return
        posterior = located.posteriors[0]
        low, high = posterior.interval
        at_branch = any(low <= branch.position <= high for branch in window.pipeline.unmetered_branches)
        clearance = min(abs(posterior.mean - end) for end in window.span) / posterior.error
        if located.misfitting_sensors or located.masked_span(0) or at_branch or clearance < _OFF_THE_END:
            return
        if clearance >= _WELL_OFF_THE_END:
            self._report(located, [alarm], 0)
        else:
            self.warnings.append(
                f"The fall in pressure at {self.sound.record.when(alarm.onset)} was taken for a pump or "
                f"valve, but a leak near {self._place(posterior)} fits it a little better. "
                "A flow meter at each end would settle it."
            )

    def _report(self, located: Located, alarms: list[Alarm], covered: int) -> None:
        pair = self._pair(located, alarms)
        if pair and located.misfitting_sensors and _are_apart(pair):
            halves = [alarms[0]._replace(flow=alarms[0].flow / 2, metered=False)] * 2
            located, alarms, pair = pair, halves, None
            self.warnings.append(
                "One leak cannot explain the record, but two that open at about the same time do. A sensor "
                "with a wrong position or gain could look the same."
            )
        self.panels += signal_panels(located)
        new = range(covered, len(alarms))
        for leak in sorted(new, key=lambda leak: (alarms[leak].onset, located.onset(leak))):
            is_blurred = pair and located.misfitting_sensors
            self.leaks.append(
                _unplaced(alarms[leak]) if is_blurred else self._leak(located, leak, alarms[leak])
            )
            self.panels += search_panels(
                located.searches[leak], located.posteriors[leak], located.estimate.line.window.span
            )
            self.panels += flow_panels(located, leak)
        if pair:
            self._allow_for(pair)
        timing, warnings = timing_facts(located)
        self.warnings += warnings
        self.settings = self.settings or located.settings | timing
        self.wave_speed = self.wave_speed or located.wave_speed

    def _place(self, posterior: Posterior) -> str:
        return self.sound.pipeline.display_units.place(round(posterior.mean))

    def _followed(self, window: Window, alarms: list[Alarm]) -> Located | None:
        """The fit, unless the model diverged."""
        try:
            located = self._fitted(window, alarms)
        except np.linalg.LinAlgError:
            return None
        return None if located.estimate.fit.diverged else located

    def _fitted(self, window: Window, alarms: list[Alarm]) -> Located:
        """Ends at rest can explain a coarse search and still fail a finer fit, which then starts afresh."""
        located = estimate(window, alarms, candidates_in(window, self.reaches), self.bank)
        if not located.misfitting_sensors or located.misfitting(while_waves_pass=False):
            return located
        moving = estimate(window, alarms, candidates_in(window, self.reaches), self.bank, may_rest=False)
        return located if moving.misfitting_sensors else moving

    def _beyond(self, masked: tuple[float, float], window: Window, alarms: list[Alarm]) -> Located | None:
        """A leak beside a moving end may only be standing in for that movement. Look for one further in."""
        positions = candidates_in(window, self.reaches)
        positions = positions[(positions < masked[0]) | (positions > masked[1])]
        if not len(positions):
            return None
        other = estimate(window, alarms, positions, self.bank)
        sound = not (other.masked_span(0) or other.misfitting_sensors)
        return other if sound and other.flow_significance(0) > _CERTAIN_FLOW else None

    def _pair(self, single: Located, alarms: list[Alarm]) -> Located | None:
        """Two leaks that open at about the same time, if one fits badly or oddly and they fit well."""
        poor = single.misfitting_sensors
        if (
            len(alarms) > 1
            or single.estimate.line.window.liquid  # its changes could pass for a second leak
            or single.is_rupture
            or single.masked_span(0)
            or not (poor or single.irregularity(0) > _IRREGULAR_OPENING)
        ):
            return None
        # Two leaks can mimic one wrong sensor, and a wrong sensor shows before the leak too.
        steady_fit = single.estimate.line.window.steady_fit
        heads = steady_fit.probes.is_head
        if np.any(np.abs(steady_fit.misfits[heads]) > _SOUND_SENSOR * steady_fit.tolerances[heads]):
            return None
        pair = estimate_pair(single, alarms[0])
        if not poor:
            smooth = max(pair.irregularity(0), pair.irregularity(1)) < _IRREGULAR_OPENING
            return pair if smooth and _sound_pair(pair) and _are_apart(pair) else None
        if not _sound_pair(pair):
            pair = self._fitted(single.window, [alarms[0]._replace(flow=alarms[0].flow / 2)] * 2)
        return pair if _sound_pair(pair) else None

    def _allow_for(self, pair: Located) -> None:
        """Two leaks that cannot be told from one, or from each other, are listed as one that spans them."""
        first, second = sorted(pair.posteriors, key=lambda posterior: posterior.mean)
        bounds = (*first.interval, *second.interval, *(self.leaks[-1].position_interval or ()))
        self.widen((min(bounds), max(bounds)), pair.window)
        self.warnings.append(
            f"One leak explains the record badly, or only if it opened unevenly. Two leaks, near "
            f"{self._place(first)} and {self._place(second)}, explain it well, so the interval covers both."
        )

    def _leak(self, located: Located, leak: int, alarm: Alarm) -> Leak:
        window, posterior = located.estimate.line.window, located.posteriors[leak]
        if located.misfitting_sensors:
            self.warnings.append(
                f"One leak cannot explain {', '.join(located.misfitting_sensors)}, so no position is given. "
                "Likely causes: more leaks, swapped sensors, a late clock, a wrong unit, position or bore, "
                "or a pump, valve or branch near there that the pipeline lacks."
            )
            return _unplaced(alarm)
        if masked := located.masked_span(leak):
            self.warnings.append(
                "A pump or valve moved as the leak opened, and one sensor between them cannot tell their "
                "waves apart. Only the span is known, and the flow is rough. A meter at that end would help."
            )
            return replace(_unplaced(alarm), position_interval=self._interval(window, *masked))
        interval = posterior.interval if located.is_locatable(leak) else window.span
        found = replace(_unplaced(alarm), position_interval=self._interval(window, *interval))
        widest = _WIDEST_NOMINAL_INTERVAL if window.nominal else WIDEST_INTERVAL
        if np.ptp(interval) > widest * np.ptp(window.span):
            self.warnings.append(_UNDETERMINED)
            return found
        if alarm.metered and not 1 / _FLOW_RATIO < located.flow(leak) / alarm.flow < _FLOW_RATIO:
            unit = window.pipeline.display_units.flow
            self.warnings.append(
                f"The meters lose {unit.text(alarm.flow)}, but the best fit has "
                f"{unit.text(located.flow(leak))}, so no position is given. Something else moved, or the "
                "description is wrong."
            )
            return _unplaced(alarm)
        search = located.searches[leak]
        node = round(
            search.positions[search.elimination.survivors[0]] * self.reaches / window.pipeline.length
        )
        flow, coefficient = size(located, leak, alarm, self.sound)
        found = replace(
            found,
            position=posterior.mean,
            node=node,
            leak_flow=flow,
            orifice_coefficient=coefficient,
            error_budget=error_budget(located, leak),
            particles=particles(located, leak, flow, coefficient, self.bank.seed),
        )
        found = volume(located, leak, alarm, self.sound).given_to(found)
        if window.unseen or window.scales.transit < window.period:
            return found  # the fit has not timed the opening any better than the detector
        return replace(
            found, onset=max(located.onset(leak), 0.0), duration=located.duration(leak) or found.duration
        )

    def _interval(self, window: Window, low: float, high: float) -> tuple[float, float]:
        """Seen from the outermost sensor, every leak beyond it looks the same."""
        (first, last), near = window.span, 0.1 * (high - low)
        length = window.pipeline.length
        before, beyond = first > 0 and low - first < near, last < length and last - high < near
        interval = 0.0 if before else low, length if beyond else high
        if before or beyond:
            self.warnings.append(
                "The leak may lie beyond the outermost sensor, so the interval runs to that end."
            )
        return interval


def _sound_pair(pair: Located) -> bool:
    """Whether both leaks are real, and together fit every sensor."""
    flows = pair.flow(0), pair.flow(1)
    return min(flows) > 0.05 * max(flows) and not pair.misfitting_sensors


def _are_apart(pair: Located) -> bool:
    first, second = sorted(posterior.interval for posterior in pair.posteriors)
    return first[1] < second[0]


def _unplaced(alarm: Alarm) -> Leak:
    duration = None if alarm.end is None else alarm.end - alarm.onset
    return Leak(leak_flow=alarm.flow, onset=max(alarm.onset, 0.0), duration=duration)
