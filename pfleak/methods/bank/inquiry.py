"""From fitted stretches to leaks, with a warning wherever a position cannot be trusted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.methods.bank import standing
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.estimate import estimate
from pfleak.methods.bank.findings import Findings
from pfleak.methods.bank.panels import leak_panels, signal_panels
from pfleak.methods.bank.search import BankSettings
from pfleak.methods.bank.stretch import Alarm, Stretch
from pfleak.methods.evidence import Panel
from pfleak.methods.result import Leak

_MOST_LEAKS_AT_ONCE = 3
_WIDEST_USEFUL_INTERVAL = 0.5  # of the span between the outermost sensors
_MEASURED_SPEED_ERROR = 0.01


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

    def look_for_standing_leak(self, start: Stretch, baseline: Stretch | None, known: bool) -> None:
        verdict = standing.judge(start, baseline)
        if verdict.found or known:
            flow = max(verdict.flow, 0.005 * abs(start.calibration.flow), 1e-9)
            stretch, alarm = standing.standing_stretch(start, baseline, flow)
            self.locate(stretch, [alarm], 0)
            self.warnings.append(
                "The leak was open from the first sample, so it was located against the baseline record. The interval holds if no sensor drifted between the two."
                if baseline
                else "The leak was open from the first sample, so it was located on the nominal model, with a wider interval. A wrong flow meter could look the same. Give a leak-free record as baseline= to settle it."
            )
        elif verdict.suspected:
            share = verdict.flow / np.abs(start.calibration.levels[start.is_flow]).max()
            self.warnings.append(
                f"The meters show a loss of {share:.1%} from the first sample. That is taken for meter error, but could be a leak that was already open. Give a leak-free record as baseline= to settle it, or onset=0 to locate it."
            )
        elif baseline:
            self.warnings.append(
                "The record starts as leak-free as the baseline, which was needed for nothing else."
            )

    def locate(self, stretch: Stretch, alarms: list[Alarm], covered: int) -> None:
        if len(alarms) > _MOST_LEAKS_AT_ONCE or np.ptp(stretch.span) == 0:
            self.leaks += [self._unplaced(alarm) for alarm in alarms[covered:]]
            self.warnings.append(
                "Too many leaks are open at once, or too few sensors work, to place every leak."
            )
            return
        findings = self._fitted(stretch, alarms)
        if findings.misfitting_sensors and len(alarms) == 1:
            pair = self._fitted(stretch, [alarms[0]._replace(flow=alarms[0].flow / 2)] * 2)
            if not pair.misfitting_sensors and _distinct(pair):
                findings, alarms = pair, alarms * 2
                self.warnings.append("One leak cannot explain the record, but two that open together do.")
        self.panels += signal_panels(findings)
        for leak in range(covered, len(alarms)):
            self.leaks.append(self._leak(findings, leak, alarms[leak]))
            self.panels += leak_panels(findings, leak)
        self._note_model(findings)

    def _candidates(self, stretch: Stretch) -> tuple[np.ndarray, Floats]:
        positions = np.linspace(0, stretch.calibration.pipeline.length, self.reaches + 1)
        nodes = np.flatnonzero((positions > stretch.span[0]) & (positions < stretch.span[1]))
        if not len(nodes):
            nodes = np.array([np.abs(positions - np.mean(stretch.span)).argmin()])
        return nodes, positions[nodes]

    def _fitted(self, stretch: Stretch, alarms: list[Alarm]) -> Findings:
        return Findings(estimate(stretch, alarms, self._candidates(stretch)[1], self.bank))

    def _unplaced(self, alarm: Alarm) -> Leak:
        duration = None if alarm.end is None else alarm.end - alarm.onset
        return Leak(leak_flow=alarm.flow, onset=alarm.onset, duration=duration)

    def _leak(self, findings: Findings, leak: int, alarm: Alarm) -> Leak:
        stretch = findings.estimate.model.stretch
        onset = 0.0 if stretch.unseen else max(findings.onset(leak), 0.0)
        if findings.misfitting_sensors:
            self.warnings.append(
                f"One leak cannot explain {', '.join(findings.misfitting_sensors)}, so no position is given. Likely causes: more leaks, swapped sensors, or a wrong unit, position or bore in the pipeline."
            )
            return self._unplaced(alarm._replace(onset=max(alarm.onset, 0.0)))
        posterior = findings.estimate.posteriors[leak]
        (low, high), (first, last), length = (
            posterior.interval,
            stretch.span,
            stretch.calibration.pipeline.length,
        )
        placed = high - low <= _WIDEST_USEFUL_INTERVAL * (last - first)
        # Seen from the outermost sensor, every leak beyond it looks the same.
        if first > 0 and low - first < 0.1 * (high - low):
            low = 0.0
        if last < length and last - high < 0.1 * (high - low):
            high = length
        if (low, high) != posterior.interval:
            self.warnings.append(
                "The leak may lie beyond the outermost sensor, so the interval runs to the end of the line."
            )
        if not placed:
            self.warnings.append(
                "These sensors cannot determine the leak's position. A pressure sensor between them, faster sampling or a longer record would help."
            )
        return Leak(
            position=posterior.mean if placed else None,
            position_interval=(low, high),
            node=self._candidates(stretch)[0][findings.estimate.searches[leak].elimination.survivors[0]]
            if placed
            else None,
            leak_flow=findings.flow(leak),
            orifice_coefficient=findings.orifice_coefficient(leak) if placed else None,
            onset=onset,
            duration=findings.duration(leak) or self._unplaced(alarm).duration,
        )

    def _note_model(self, findings: Findings) -> None:
        model, hypothesis = findings.estimate.model, findings.estimate.fit.hypothesis
        calibration = model.stretch.calibration
        if self.settings:
            return
        self.settings = {
            "stretch": (max(model.stretch.times[0], 0.0), model.stretch.times[1]),
            "resolution": model.period,
            "time_step": model.grid.step,
            "friction_scale": calibration.friction * hypothesis[wg.FRICTION],
        }
        if model.grid.slowdown > 1:
            self.settings["waves_slowed_by"] = model.grid.slowdown
        elif (
            findings.estimate.fit.error(findings.estimate.prior, wg.SPEED) < _MEASURED_SPEED_ERROR
            and not findings.misfitting_sensors
        ):
            self.wave_speed = (
                hypothesis[wg.SPEED] * calibration.pipeline.length / calibration.pipeline.transit_time
            )


def _distinct(findings: Findings) -> bool:
    first, second = sorted(posterior.interval for posterior in findings.estimate.posteriors)
    flows = findings.flow(0), findings.flow(1)
    return first[1] < second[0] and min(flows) > 0.05 * max(flows)
