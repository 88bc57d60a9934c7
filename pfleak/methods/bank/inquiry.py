"""From fitted stretches to leaks, with a warning wherever a position cannot be trusted."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank.estimate import estimate, estimate_pair
from pfleak.methods.bank.findings import Findings
from pfleak.methods.bank.panels import leak_panels, signal_panels
from pfleak.methods.bank.search import BankSettings
from pfleak.methods.bank.stretch import Alarm, Stretch
from pfleak.methods.evidence import Panel
from pfleak.methods.result import Leak

_MOST_LEAKS_AT_ONCE = 3
# Shares of the sensors' span beyond which no position is given; knowing nothing gives 0.95. The nominal
# model comes with its own warning.
_WIDEST_INTERVAL, _WIDEST_NOMINAL_INTERVAL = 0.65, 0.9
_IRREGULAR_OPENING = 0.06  # of the leak's flow
_CORRELATED = 2.0  # long-run over white variance
_SOUND_SENSOR = 5.0  # tolerances
# In standard errors. The detector picks the most striking of many onsets, so its alarms must clear more.
_CLEAR_FLOW, _CLEAR_OF_WANDER, _OFF_THE_END, _WELL_OFF_THE_END = 3.5, 5.0, 2.7, 4.0


@dataclass
class Inquiry:
    """Fits the stretches of one record, and collects their leaks, warnings and charts."""

    reaches: int
    bank: BankSettings
    leaks: list[Leak] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    wave_speed: float | None = None

    def locate(
        self, stretch: Stretch, alarms: list[Alarm], covered: int = 0, *, unproven: bool = False
    ) -> None:
        """Place the leaks of `alarms` from the `covered`-th on. An `unproven` one may not exist."""
        if len(alarms) > _MOST_LEAKS_AT_ONCE or np.ptp(stretch.span) == 0:
            self.leaks += map(_unplaced, alarms[covered:])
            self.warnings.append(
                "Too many leaks are open at once, or too few sensors work, to place them all."
            )
            return
        findings = self._fitted(stretch, alarms)
        if unproven and findings.flow_significance(0) < _CLEAR_FLOW:
            self.warnings.append("The record shows no loss of flow from the given onset on.")
            return
        wandering = not stretch.unseen and findings.wander.max() > _CORRELATED
        if wandering and max(map(findings.flow_significance, range(len(alarms)))) < _CLEAR_OF_WANDER:
            self.warnings.append(
                f"An alarm at {alarms[0].onset:.4g} s was set aside: the sensors wander so that a loss of "
                f"{1000 * findings.flow(0):.2g} L/s cannot be told from their noise."
            )
            return
        if len(alarms) == 1 and (masked := findings.masked_span(0)):
            findings = self._beyond(masked, stretch, alarms) or findings
        self._report(findings, alarms, covered)

    def reconsider(self, stretch: Stretch, alarm: Alarm) -> None:
        """Fit a leak to what passed for an operation. A true operation puts that leak at an end."""
        findings = self._fitted(stretch, [alarm])
        posterior = findings.estimate.posteriors[0]
        inside = min(posterior.mean - stretch.span[0], stretch.span[1] - posterior.mean)
        clearance = 3.92 * inside / np.ptp(posterior.interval)
        if findings.misfitting_sensors or findings.masked_span(0) or clearance < _OFF_THE_END:
            return
        if clearance >= _WELL_OFF_THE_END:
            self._report(findings, [alarm], 0)
        else:
            self.warnings.append(
                f"The fall in pressure at {alarm.onset:.4g} s was taken for a pump or valve, but a leak near "
                f"{posterior.mean:.0f} m fits it a little better. A flow meter at each end would settle it."
            )

    def _report(self, findings: Findings, alarms: list[Alarm], covered: int) -> None:
        pair = self._pair(findings, alarms)
        if pair and findings.misfitting_sensors:
            findings, alarms, pair = pair, alarms * 2, None
            self.warnings.append(
                "One leak cannot explain the record, but two that open together do. A sensor with a wrong "
                "position or gain could look the same."
            )
        self.panels += signal_panels(findings)
        for leak in range(covered, len(alarms)):
            self.leaks.append(self._leak(findings, leak, alarms[leak]))
            self.panels += leak_panels(findings, leak)
        if pair:
            self._allow_for(pair)
        self.settings = self.settings or findings.settings
        self.wave_speed = self.wave_speed or findings.wave_speed

    def _positions(self, stretch: Stretch) -> Floats:
        """The grid's nodes between the outermost sensors, or failing that the nearest one."""
        spacing = stretch.calibration.pipeline.length / self.reaches
        places = np.array(stretch.span) / spacing
        nodes = np.arange(np.floor(places[0] + 1e-9) + 1, places[1] - 1e-9)
        return spacing * (nodes if len(nodes) else np.rint([places.mean()]))

    def _fitted(self, stretch: Stretch, alarms: list[Alarm]) -> Findings:
        return Findings(estimate(stretch, alarms, self._positions(stretch), self.bank))

    def _beyond(self, masked: tuple[float, float], stretch: Stretch, alarms: list[Alarm]) -> Findings | None:
        """A leak beside a moving end may only be standing in for that movement. Look for one further in."""
        positions = self._positions(stretch)
        positions = positions[(positions < masked[0]) | (positions > masked[1])]
        if not len(positions):
            return None
        other = Findings(estimate(stretch, alarms, positions, self.bank))
        sound = not (other.masked_span(0) or other.misfitting_sensors)
        return other if sound and other.flow_significance(0) > _CLEAR_OF_WANDER else None

    def _pair(self, single: Findings, alarms: list[Alarm]) -> Findings | None:
        """Two distinct leaks that open together, if one fits badly or oddly and they fit well."""
        poor = single.misfitting_sensors
        if (
            len(alarms) > 1
            or single.masked_span(0)
            or not (poor or single.irregularity(0) > _IRREGULAR_OPENING)
        ):
            return None
        # Two leaks can mimic one wrong sensor, and a wrong sensor shows before the leak too.
        calibration = single.estimate.model.stretch.calibration
        heads = ~single.estimate.model.stretch.is_flow
        if np.any(np.abs(calibration.misfits[heads]) > _SOUND_SENSOR * calibration.tolerances[heads]):
            return None
        pair = Findings(estimate_pair(single.estimate, alarms[0]))
        if not poor:
            smooth = max(pair.irregularity(0), pair.irregularity(1)) < _IRREGULAR_OPENING
            return pair if smooth and _sound_pair(pair) else None
        if not _sound_pair(pair):
            pair = self._fitted(
                single.estimate.model.stretch, [alarms[0]._replace(flow=alarms[0].flow / 2)] * 2
            )
        return pair if _sound_pair(pair) else None

    def _allow_for(self, pair: Findings) -> None:
        """Seen from the ends, two like leaks are one between them that opens in two steps."""
        first, second = sorted(pair.estimate.posteriors, key=lambda posterior: posterior.mean)
        bounds = (*first.interval, *second.interval, *(self.leaks[-1].position_interval or ()))
        self.leaks[-1] = replace(self.leaks[-1], position_interval=(min(bounds), max(bounds)))
        self.warnings.append(
            f"One leak explains the record only if it opened unevenly. Two leaks, at {first.mean:.0f} m and "
            f"{second.mean:.0f} m, explain it as well, so the interval covers both."
        )

    def _leak(self, findings: Findings, leak: int, alarm: Alarm) -> Leak:
        stretch, posterior = findings.estimate.model.stretch, findings.estimate.posteriors[leak]
        if findings.misfitting_sensors:
            self.warnings.append(
                f"One leak cannot explain {', '.join(findings.misfitting_sensors)}, so no position is given. "
                "Likely causes: more leaks, swapped sensors, or a wrong unit, position or bore."
            )
            return _unplaced(alarm)
        if masked := findings.masked_span(leak):
            self.warnings.append(
                "A pump or valve moved as the leak opened, and one sensor between them cannot tell their "
                "waves apart. Only the span is known, and the flow is rough. A meter at that end would help."
            )
            return replace(_unplaced(alarm), position_interval=self._interval(stretch, *masked))
        found = Leak(
            position_interval=self._interval(stretch, *posterior.interval),
            leak_flow=findings.flow(leak),
            onset=0.0 if stretch.unseen else max(findings.onset(leak), 0.0),
            duration=findings.duration(leak) or _unplaced(alarm).duration,
        )
        widest = _WIDEST_NOMINAL_INTERVAL if stretch.nominal else _WIDEST_INTERVAL
        if np.ptp(posterior.interval) > widest * np.ptp(stretch.span):
            self.warnings.append(
                "These sensors cannot determine the leak's position. Another sensor, faster sampling or a "
                "longer record would help."
            )
            return found
        search = findings.estimate.searches[leak]
        node = round(
            search.positions[search.elimination.survivors[0]]
            * self.reaches
            / stretch.calibration.pipeline.length
        )
        return replace(
            found, position=posterior.mean, node=node, orifice_coefficient=findings.orifice_coefficient(leak)
        )

    def _interval(self, stretch: Stretch, low: float, high: float) -> tuple[float, float]:
        """Seen from the outermost sensor, every leak beyond it looks the same."""
        (first, last), near = stretch.span, 0.1 * (high - low)
        length = stretch.calibration.pipeline.length
        before, beyond = first > 0 and low - first < near, last < length and last - high < near
        interval = 0.0 if before else low, length if beyond else high
        if before or beyond:
            self.warnings.append(
                "The leak may lie beyond the outermost sensor, so the interval runs to that end."
            )
        return interval


def _sound_pair(pair: Findings) -> bool:
    """Whether both leaks are real and apart, and together fit every sensor."""
    first, second = sorted(posterior.interval for posterior in pair.estimate.posteriors)
    flows = pair.flow(0), pair.flow(1)
    return first[1] < second[0] and min(flows) > 0.05 * max(flows) and not pair.misfitting_sensors


def _unplaced(alarm: Alarm) -> Leak:
    duration = None if alarm.end is None else alarm.end - alarm.onset
    return Leak(leak_flow=alarm.flow, onset=max(alarm.onset, 0.0), duration=duration)
