"""A window on which to locate a leak that is open from the first sample."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pfleak.errors import RecordError
from pfleak.identification.leak_patterns import level_patterns
from pfleak.identification.steady_fit import FRICTION_SHARE, SteadyFit, sharpened
from pfleak.pipeline.pipeline import calibration_of
from pfleak.preparation.screening import SoundRecord, between
from pfleak.preparation.window import Alarm, Lengths, Window, window_of
from pfleak.signals.traces import Trace


def baseline_window(baseline: SoundRecord, start: Window) -> Window:
    """A leak-free record as a window with the same sensors as `start`."""
    source = baseline.record.source
    for leak in baseline.steps:
        raise RecordError(
            f"{source}: the baseline leaks from {leak.onset:.0f} s on. Give a leak-free record."
        )
    by_column = {trace.column: trace for trace in baseline.traces}
    for column in (column for column in start.probes.columns if column not in by_column):
        raise RecordError(
            f"{source}: the baseline has no sound samples of {column!r}. "
            "Give one that has, or take that sensor out of the pipeline."
        )
    return window_of(replace(baseline, traces=[by_column[column] for column in start.probes.columns]))


def standing_window(record: Window, baseline: Window | None, flow: float) -> tuple[Window, Alarm]:
    """The record after a gap in which the leak opens: before it lies the baseline, or the nominal line."""
    start = record.times[0]
    unseen = start - max(4 * record.scales.settling, 8 * record.period), start
    traces = between(record.traces, start, start + Lengths.of(record.scales, record.period).after)
    if len(traces) < len(record.traces):
        traces = list(record.traces)
    if baseline is None:
        window = replace(record, traces=traces, steady_fit=_nominal(record), nominal=True)
    else:
        noise = np.maximum(record.noise, baseline.noise)
        window = replace(
            baseline, traces=_joined(baseline, traces, unseen[0]), noise=noise, liquid=record.liquid
        )
    return replace(window, unseen=unseen).with_noise_floor(), Alarm(0.9 * unseen[0] + 0.1 * start, None, flow)


def _nominal(record: Window) -> SteadyFit:
    steady_fit = record.steady_fit
    if calibration_of(record.pipeline):
        fit = sharpened(steady_fit, record.noise, record.traces)
        return replace(fit, levels=fit.levels - fit.misfits, misfits=0 * fit.misfits)
    steady, probes = replace(steady_fit.steady, friction=1.0), steady_fit.probes
    tolerances = steady_fit.tolerances.copy()
    # Many pressures show by their scatter about a bent grade line how good they really are.
    freedom = probes.is_head.sum() - 4 - len(steady.chain.elements)
    if freedom > 2:
        leaks = level_patterns(steady_fit, steady_fit.misfits, tolerances)
        scatter = leaks.changes @ leaks.changes - np.max(leaks.scores**2)
        tolerances[probes.is_head] *= math.sqrt((scatter + 0.5) / (freedom - 2))
    levels = steady.readings(probes)
    return SteadyFit(steady, probes, levels, tolerances, FRICTION_SHARE, 0 * levels)


def _joined(baseline: Window, traces: Sequence[Trace], end: float) -> list[Trace]:
    length = min(np.ptp(baseline.times), Lengths.of(baseline.scales, baseline.period).after)
    shift = end - baseline.times[0] - length
    joined = []
    for before, after in zip(baseline.traces, traces, strict=True):
        kept = before.part(before.time + shift <= end + 1e-9 * length)
        time, values = np.append(kept.time + shift, after.time), np.append(kept.values, after.values)
        joined.append(replace(after, time=time, values=values))
    return joined
