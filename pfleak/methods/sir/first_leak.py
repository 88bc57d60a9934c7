"""From a record's first leak to the leg on which the bank runs, with what that leaves out."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import MethodError
from pfleak.hydraulics.steady import meter_terms
from pfleak.hydraulics.time_scales import TimeScales
from pfleak.identification.steady_fit import fit_steady
from pfleak.methods.classic.calms import calms_around
from pfleak.methods.classic.each_leak import unmetered_branches, window_at
from pfleak.methods.classic.increments import increments, samples_in
from pfleak.methods.classic.intervals import Place, Undetermined
from pfleak.methods.classic.kink import Kink
from pfleak.methods.classic.legs import Leg, named
from pfleak.methods.sir.leg import (
    END_SHARE,
    INFLOW,
    INTERIOR,
    MeteredLeg,
    combined,
    leg_factors,
    without_outages,
)
from pfleak.methods.slow_response import (
    FEWEST_TRANSITS,
    LIGHT_DAMPING,
    LITTLE_FRICTION,
    SIGNIFICANT,
    too_briefly,
)
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Lengths, Window, window_of
from pfleak.signals.traces import Period

_FEWEST_SAMPLES = 8  # for a sensor's offset
_SETTLING_SAMPLES = 16  # A leak takes a few samples to open, however quick the line.
_METER_REPEATABILITY = 0.003
_MODEL_ERROR = 0.02  # Of the leak's effect: the noise assumed of a sensor that has less.
_ROUGH = 0.05  # Of the line: a few nodes, which is all that the grid itself may err by.


class FirstLeak:
    """The samples in which only the leak that opens at `onset` flows, and the line calibrated before it.

    Attributes:
        flow: The imbalance between the outermost meters, less the branches' draw; `flow_error` is its
            standard error.
    """

    def __init__(self, sound: SoundRecord, onset: float, baseline: SoundRecord | None) -> None:
        self.onset, self._window = onset, window_at(sound, onset)
        window, scales = self._window, self._window.steady_fit.time_scales
        period = min(trace.period for trace in window.traces if trace.kind != "head")
        self._settling = settling = max(scales.calming, _SETTLING_SAMPLES * period)
        ends = (e.end for e in sound.steps if e.end and e.onset < onset + settling and e.end > onset)
        self.closed = next(ends, None)
        later = [event.onset for event in sound.steps if event.onset > onset + settling]
        longest = max(Lengths.of(scales, period).after, 6 * settling)
        self._stop = min(self.closed or math.inf, *later, onset + longest, window.times[1])
        self._open = onset + min(settling, (self._stop - onset) / 2), np.nextafter(self._stop, math.inf)

        self._baseline = _baseline_window(baseline, window) if baseline else None
        reference = self._baseline or window
        self._quiet = reference.times if baseline else self._calm_before(sound, longest)
        quiet = [samples_in(trace, self._quiet) for trace in reference.traces]
        levels, self._counts = np.transpose([(values.mean(), len(values)) for values in quiet])
        steady_fit = fit_steady(reference.steady.chain, window.probes, levels, window.noise)
        self._steady = replace(steady_fit.steady, chain=window.steady.chain)
        self._traces = [
            replace(t, values=t.values - o) for t, o in zip(window.traces, steady_fit.misfits, strict=True)
        ]
        self.flow, self.flow_error = self._imbalance(levels)

    @property
    def is_real(self) -> bool:
        """Whether the meters show a loss."""
        repeatability = _METER_REPEATABILITY * abs(self._steady.throughput)
        return self.flow > max(SIGNIFICANT * self.flow_error, repeatability)

    def leg(self) -> tuple[MeteredLeg, Place | None]:
        """The leg that holds the leak; and on a working line, where the steady levels put the leak."""
        window, chain, shown = self._window, self._steady.chain, self._stop - self.onset
        if shown < FEWEST_TRANSITS * window.steady_fit.time_scales.transit:
            raise Undetermined(f"it {too_briefly('sir', shown)}")
        rough = self._by_levels() if chain.elements or window.liquid else None
        factors = leg_factors(window, Leg.at(chain, rough.position if rough else 0.0))
        traces = without_outages([combined(self._traces, row) for row in factors], self._settling)
        if min(len(samples_in(trace, self._open)) for trace in traces[INFLOW:INTERIOR]) < 2:
            raise Undetermined("a sensor at an end has almost no samples while it is open. Use method 'pf'")
        guess = max(self.flow, self.flow_error, 1e-6 * chain.areas[0])
        resistance = float(np.ptp(self._steady.resistance([trace.position for trace in traces[:INFLOW]])))
        effect = guess * np.array([1.0 if trace.kind == "flow" else resistance / 4 for trace in traces])
        noise = np.maximum(np.sqrt(factors**2 @ window.noise**2), _MODEL_ERROR * effect)
        counts = np.where(factors, self._counts, np.inf).min(axis=1)
        stop = min(self._stop, *(trace.time[-1] for trace in traces[:INTERIOR]))
        return MeteredLeg(self._steady, traces, noise, counts, self.onset, self._open[0], stop, guess), rough

    def limits(self, leg: MeteredLeg, rough: Place | None, position: float) -> Iterator[str]:
        """Warnings about what the published model leaves out."""
        (low, high), chain, line = leg.span, leg.chain, leg.chain.pipeline
        span = line.display_units.span
        if high - low < (1 - 2 * END_SHARE) * line.length:
            inside = f" {Leg.at(chain, position)}" if chain.elements else ""
            yield f"Only {span(low, high)}, between the end pressure sensors{inside}, was searched."
        if rough and max(position - rough.low, rough.high - position) > _ROUGH * line.length:
            past = [named(e) for e in chain.elements if rough.low < e.position < rough.high]
            yield (
                f"The position is rough: the steady levels allow {span(rough.low, rough.high)}"
                + (f", on either side of {' and '.join(past)}." if past else ".")
            )
        if rough:
            yield from unmetered_branches(line, rough)
        for material in {
            line.sections[i].material for i in chain.sections[slice(*chain.segment(leg.span) + np.r_[0, 1])]
        } - {None}:
            yield (
                f"The {material} wall creeps, and the published model's does not. The position rests on the "
                "settled readings, and is rough if the leak is brief."
            )
        if TimeScales.of(leg.steady, leg.span).damping < LIGHT_DAMPING:
            yield LITTLE_FRICTION
        elif (shown := leg.stop - leg.onset) < 1.5 * self._settling:
            yield (
                f"The leak shows for {shown:.3g} s, and the line takes {self._settling:.3g} s to settle, so "
                "the position is rough. The default method also uses the pressure wave."
            )

    def _calm_before(self, sound: SoundRecord, longest: float) -> Period:
        """The best calm before the leak if it has enough samples, or else all until then."""
        window = self._window
        last = self.onset - window.scales.transit / 2
        # A given onset may be a little later than the detector's for the same leak.
        onset = min(
            [self.onset, *(e.onset for e in sound.steps if 0 < self.onset - e.onset < self._settling)]
        )
        for since, until in (calms_around(sound, window, onset, self._settling)[0], (window.times[0], last)):
            calm = max(since, until - longest), until
            if min(len(samples_in(trace, calm)) for trace in window.traces) >= _FEWEST_SAMPLES:
                return calm
        raise Undetermined(
            f"a sensor has under {_FEWEST_SAMPLES} samples before the leak, too few to learn its offset. "
            "Give a leak-free record as baseline=, or use the default method"
        )

    def _imbalance(self, levels: Floats) -> tuple[float, float]:
        window, probes = self._window, self._window.probes
        meters = np.flatnonzero(probes.is_flow)
        terms = meter_terms(self._steady.chain, probes)
        factors = np.zeros(len(levels))
        factors[meters[[0, -1]]] = 1, -1
        factors[probes.is_branch] = -(factors @ terms) @ np.linalg.pinv(terms[probes.is_branch])
        used = np.flatnonzero(np.abs(factors) > 1e-9)
        flows = [samples_in(window.traces[index], self._open) for index in used.tolist()]
        if min(map(len, flows)) < 2:
            raise Undetermined("a meter has almost no samples while the leak is open. Use the default method")
        changes = np.array([values.mean() for values in flows]) - levels[used]
        shares = 1 / self._counts[used] + [1 / len(values) for values in flows]
        return float(factors[used] @ changes), math.sqrt((factors * window.noise)[used] ** 2 @ shares)

    def _by_levels(self) -> Place:
        changes = increments(self._window.with_noise_floor(), self._quiet, self._open, self._baseline)
        if sum(each.trace.kind == "head" for each in changes) < 2:
            raise Undetermined("too few sensors work both before and after it")
        return Kink(changes, self._steady.chain).by_regression()


def _baseline_window(baseline: SoundRecord, window: Window) -> Window:
    for leak in baseline.steps:
        raise MethodError(f"baseline: a leak opens in it at {leak.onset:.4g} s. Give a leak-free record.")
    found = {trace.column: trace for trace in baseline.traces if len(trace.time) > _FEWEST_SAMPLES}
    for column in (column for column in window.probes.columns if column not in found):
        raise MethodError(f"baseline: {column} has too few samples. Give a longer leak-free record.")
    return window_of(replace(baseline, traces=[found[column] for column in window.probes.columns]))
