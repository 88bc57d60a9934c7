"""Checks a record's steady levels against the pipeline, and names the likely cause when they disagree."""

from collections.abc import Sequence

import numpy as np

from pfleak.checks.level_check import LevelCheck
from pfleak.checks.meter_mixup import MeterMixup, meter_mixup
from pfleak.errors import FitError
from pfleak.hydraulics.steady import AT_REST
from pfleak.identification.frozen_liquid import FrozenLiquid
from pfleak.identification.liquid import follow_liquid, liquid_warnings
from pfleak.identification.steady_fit import SteadyFit, fit_steady, steady_levels
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.screening import between
from pfleak.records.record import Record
from pfleak.signals.noise import noise_level
from pfleak.signals.traces import Probes, Trace, traces

_NOISE_SAMPLES = 500
_START, _MIDDLE, _END = (0.0, 0.15), (0.4, 0.6), (0.85, 1.0)  # as shares of the record
_ODD_IMBALANCE = 0.018


def check_plausibility(record: Record, pipeline: Pipeline) -> list[str]:
    """Warnings for what looks odd; a FitError, or its kind `MeterMixup`, for what no position survives."""
    levels = _Levels(record, pipeline)
    if len(levels.traces) < 2:
        return []
    first_errors: list[str] = []
    # A wrong description shows all through a record; a transient or a passing fault does not.
    for part in (_START, _MIDDLE, _END):
        steady_fit = levels.steady_fit(part)
        errors, warnings = LevelCheck(steady_fit, levels.noise).findings()
        mixup = meter_mixup(steady_fit, levels.noise)
        if mixup and (part == _START or not errors):
            raise MeterMixup(mixup)
        if not errors:
            # Nor does the liquid that filled the line before the record began, which nothing has measured.
            if warnings and part == _START and levels.fill.varies:
                later = (LevelCheck(levels.steady_fit(each), levels.noise) for each in (_MIDDLE, _END))
                warnings *= all(any(check.findings()) for check in later)
            return liquid_warnings(record, pipeline) + warnings
        first_errors = first_errors or errors
    raise FitError(f"{record.source} does not fit the pipeline: {first_errors[0]}")


def doubts_about_no_leak(record: Record, pipeline: Pipeline, *, has_baseline: bool) -> list[str]:
    """Warnings for the ways in which a record with no alarm may leak all the same."""
    levels = _Levels(record, pipeline)
    meters = [trace for trace in levels.traces if trace.kind == "flow"]
    if len(meters) < 2:
        return []
    inlet, outlet = meters[0], meters[-1]
    start, end = levels.steady_fit(_START), levels.steady_fit(_END)
    noise = levels.noise[start.probes.is_flow].max()
    stopped = AT_REST * pipeline.sections[0].area
    flow = max(np.abs(start.levels[start.probes.is_flow]).max(), stopped)
    least = max(_ODD_IMBALANCE * flow, 25 * noise / np.sqrt(len(inlet.values)))
    if start.imbalance - end.imbalance > least:
        return [
            f"{outlet.column} rose against {inlet.column} by {(start.imbalance - end.imbalance) / flow:.1%}. "
            "Unless a leak closed, the meters may be swapped, which hides a leak. Check their positions."
        ]
    if min(start.imbalance, end.imbalance) > least and not (has_baseline or flow <= stopped):
        return [
            f"The meters show a loss of {start.imbalance / flow:.1%} from the first sample. That was taken "
            "for meter error, but could be a leak that was already open, or a branch that the pipeline "
            "lacks. With the default method, give a leak-free record as baseline= to settle it, or "
            "onset=0 to locate it."
        ]
    return []


class _Levels:
    """The steady levels of a record's live sensors."""

    def __init__(self, record: Record, pipeline: Pipeline) -> None:
        self._record = record
        self.traces = [t for t in traces(record, pipeline) if np.ptp(t.values) > 0 or t.kind == "branch"]
        self.noise = np.array([noise_level(trace.values[:_NOISE_SAMPLES]) for trace in self.traces]) + 1e-12
        self.fill = follow_liquid(record, pipeline, self.traces)

    def steady_fit(self, part: tuple[float, float]) -> SteadyFit:
        first, last = self._record.time[0] + self._record.duration * np.array(part)
        found: Sequence[Trace] = self.traces
        if self.fill.varies and len(parts := between(found, first, last)) == len(found):
            found = parts
        frozen = FrozenLiquid(self.fill, found, (first + last) / 2)
        return fit_steady(frozen.chain, Probes(found), steady_levels(frozen.traces, first, last), self.noise)
