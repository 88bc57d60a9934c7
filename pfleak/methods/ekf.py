"""The usual baseline: an extended Kalman filter with the leak's position and size in its state.

It is in separated form. The waves, the elements' sources and the sensors' offsets are the linear part, on
`TransientModel` as in `pf`. The position, the leak's flow and the friction are filtered beside them,
linearised about the last pass's estimate. It reads only the slow response, without the leak's first waves.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pfleak.arrays import Floats
from pfleak.detection.standing_leak import standing_flow
from pfleak.errors import MethodError
from pfleak.estimation.least_squares import Fit, Prior, linearised
from pfleak.estimation.profile import Z95
from pfleak.methods.evidence import TIME_LABEL, Panel, Series
from pfleak.methods.likelihood.diagnostics import Diagnostics, Estimate
from pfleak.methods.likelihood.line_filter import Gains, LineFilter
from pfleak.methods.likelihood.panels import flow_panels, reading_panels, signal_panels
from pfleak.methods.likelihood.prior import make_prior
from pfleak.methods.likelihood.resolution import FIT_STEPS, fewest_steps, resolutions
from pfleak.methods.likelihood.standing_window import baseline_window, standing_window
from pfleak.methods.likelihood.variances import Variances, first_guess
from pfleak.methods.needs import require
from pfleak.methods.result import Result
from pfleak.methods.slow_response import (
    FEWEST_TRANSITS,
    LIGHT_DAMPING,
    LITTLE_FRICTION,
    SIGNIFICANT,
    another_leak,
    poor_fit,
    refuse_wrong_onset,
    too_briefly,
)
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Alarm, Window, alarm_of, flow_guess, leak_groups, window_of
from pfleak.settings import require_number
from pfleak.signals.noise import long_run_variance

_UPDATES = 60
_MOST_PASSES = 6
_STARTS = 19
_CONVERGED = 0.002  # of the span
_COARSE_MODEL = 0.003  # Of the span: what fixed reflections and few reaches leave out, whatever the noise.
_WIDEST_RINGING = 0.1  # Of the span: where waves ring on, a wider interval no longer holds the leak.


def ekf(
    sound: SoundRecord,
    *,
    drift: float = 0.1,
    onset: float | None = None,
    baseline: SoundRecord | None = None,
) -> Result:
    """Locate the first leak from the line's slow response, once its waves have faded.

    Args:
        sound: With pressure and flow at two places. Further sensors are used if there are any.
        drift: How far λ may wander while the leak is open, as a share of itself.
        onset: Seconds from the first sample, in place of the detector's.
        baseline: A leak-free record of the same line, for a record that leaks from its start.
    """
    require_number("drift", drift, 0, 10)
    require("ekf", sound.traces)
    whole, warnings = window_of(sound), list(sound.warnings)
    nothing = Result(detected=False, warnings=tuple(warnings), evidence=tuple(reading_panels(whole)))
    if (first := _first_leak(sound, whole, onset, baseline)) is None:
        for leak in sound.leaks:
            warnings.append(
                "The leak is open from the first sample. Give a leak-free record as baseline= to place it."
            )
            return replace(
                nothing, detected=True, onset=0.0, leak_flow=leak.leak_flow, warnings=tuple(warnings)
            )
        return nothing
    window, alarm = first
    start, duration = max(alarm.onset, 0.0), None if alarm.end is None else alarm.end - alarm.onset
    found: dict[str, Any] = {"detected": True, "onset": start, "duration": duration, "leak_flow": alarm.flow}
    warnings += [
        another_leak(leak.onset) for leak in sound.steps if leak.onset > start + window.scales.settling
    ][:1]
    if (shown := window.times[1] - start) < FEWEST_TRANSITS * window.scales.transit:
        warnings.append(f"The leak {too_briefly('ekf', shown)}.")
        return replace(nothing, warnings=tuple(warnings), **found)

    diagnostics, track = _filtered(window, alarm, drift)
    if onset is not None and diagnostics.flow_significance(0) < SIGNIFICANT:
        refuse_wrong_onset(sound, onset)
        return nothing
    return _result(diagnostics, track, found, warnings, drift)


def _first_leak(
    sound: SoundRecord, whole: Window, onset: float | None, baseline: SoundRecord | None
) -> tuple[Window, Alarm] | None:
    """The window in which only the first leak is open, up to its closing."""
    steps = [alarm_of(leak, whole) for leak in sound.steps]
    if baseline is not None and not onset:
        start = window_of(sound, last=steps[0].onset if steps else math.inf)
        reference = baseline_window(baseline, start)
        if flow := standing_flow(sound, start, reference):
            return standing_window(start, reference, flow)
    elif onset == 0:
        raise MethodError("With onset=0 no sample is leak-free. Give a leak-free record as baseline=.")
    if not (onset or steps):
        return None
    alarm = Alarm(onset, None, flow_guess(whole, onset)) if onset else steps[0]
    later = [step.onset for step in steps if step.onset > alarm.onset + whole.scales.settling]
    first, last = next(leak_groups(sound, whole, [alarm])).window(sound).times
    last = min(last, alarm.end or math.inf, *later, math.inf)
    return window_of(sound, first, last, calm_until=alarm.onset).with_noise_floor(), alarm


def _filtered(window: Window, alarm: Alarm, drift: float) -> tuple[Diagnostics, Floats]:
    """The fit, and the time, position and its standard error after each update of the last pass."""
    line = LineFilter(window, resolutions(window)[0], fewest_steps(window, FIT_STEPS), 1.0, 1)
    prior = make_prior(line, [alarm._replace(end=None)])
    named, kept = line.model.named(prior.spread), line.model.named(prior.spread.copy())
    prior.spread[:] = 0
    named["friction"], named["zone_friction"] = kept["friction"], kept["zone_friction"]
    named["leaks"][["position", "flow"]] = kept["leaks"][["position", "flow"]]
    variances, column = _slow_variances(line, alarm, drift), line.places[0]

    # A filter that starts far from the leak may never get there.
    starts = np.tile(prior.mean, (_STARTS, 1))
    starts[:, column] = np.linspace(*window.span, _STARTS + 2)[1:-1]
    gains = variances.gains(line, prior.mean)
    estimate = starts[np.sum(line.innovations(gains, starts) ** 2, axis=1).argmin()]
    for _ in range(_MOST_PASSES):
        gains = variances.gains(line, estimate)
        before, (fit, track) = estimate[column], _pass(line, gains, prior, estimate, column)
        estimate = fit.parameters
        if abs(estimate[column] - before) < _CONVERGED * np.ptp(window.span):
            break
    return Diagnostics(Estimate(line, gains, prior, variances, fit)), track


def _slow_variances(line: LineFilter, alarm: Alarm, drift: float) -> Variances:
    """While the first waves pass, the readings count for little, and the elements and the leak are free."""
    window, moving = line.window, first_guess(line, [alarm])
    first = alarm.onset - window.scales.transit - line.period
    last = min(alarm.onset + window.scales.calming + 4 * line.period, (alarm.onset + window.times[1]) / 2)
    wave, opening = window.wave_of(alarm.flow), np.clip((moving.times - first) / (last - first), 0, 1)
    wandered = np.clip((moving.times - last) / (window.times[1] - last), 0, None)
    elements = moving.movement + np.outer(opening, wave**2 * line.watched)
    passing = (line.readings.time > first) & (line.readings.time < last)
    return replace(
        moving,
        movement=np.column_stack([elements, (drift * alarm.flow) ** 2 * wandered]),
        excess=passing * (3 * wave / window.wave_scale[line.readings.sensor]) ** 2,
    )


def _pass(line: LineFilter, gains: Gains, prior: Prior, around: Floats, column: int) -> tuple[Fit, Floats]:
    """One run through the window, linearised `around` an estimate, in units of the prior's deviations."""
    from filterpy.kalman import update

    free, own = prior.free, int(np.searchsorted(prior.free, column))
    residuals, jacobian = linearised(partial(line.innovations, gains), prior, around)
    state, covariance, track = (
        ((prior.mean - around) / np.where(prior.spread, prior.spread, 1))[free],
        np.eye(len(free)),
        [],
    )
    for rows in np.array_split(np.arange(len(line.readings.time)), min(_UPDATES, len(line.readings.time))):
        # A block of readings says no more than its projection on what the parameters can do.
        basis, design = np.linalg.qr(jacobian[:, rows].T * prior.spread[free])
        state, covariance = update(state, covariance, -basis.T @ residuals[rows], np.eye(len(design)), design)
        place, error = prior.spread[column] * np.array([state[own], math.sqrt(covariance[own, own])])
        track.append(
            (line.readings.time[rows[-1]], np.clip(around[column] + place, *line.window.span), error)
        )
    estimate = around.copy()
    estimate[free] += prior.spread[free] * state
    estimate = prior.clip(estimate)
    return Fit(estimate, residuals + (estimate - around)[free] @ jacobian, jacobian), np.array(track)


def _result(
    diagnostics: Diagnostics, track: Floats, found: dict[str, Any], warnings: list[str], drift: float
) -> Result:
    line = diagnostics.estimate.line
    (low, high), scores = line.window.span, diagnostics.estimate.fit.misfits
    inflation = max(long_run_variance(scores[own]) for own in line.readings.by_sensor)
    time, positions, errors = track[track[:, 0] >= diagnostics.onset(0)].T
    margins = Z95 * np.hypot(errors * math.sqrt(inflation), _COARSE_MODEL * (high - low))
    bounds = np.clip(positions + np.outer([-1, 1], margins), low, high)
    found |= {
        "position": positions[-1],
        "position_interval": bounds[:, -1],
        "leak_flow": diagnostics.flow(0),
        "orifice_coefficient": diagnostics.orifice_coefficient(0),
    }
    if line.window.scales.damping < LIGHT_DAMPING:
        found["position_interval"] = None
        warnings.append(LITTLE_FRICTION)
        if (
            2 * margins[-1] > _WIDEST_RINGING * (high - low)
            or line.window.scales.ringing > np.ptp(line.window.times) / 20
        ):
            found |= {"position": None, "orifice_coefficient": None}
            warnings.append("The leak has no position: it changes the friction loss too little.")
    elif missed := diagnostics.misfitting(while_waves_pass=False):
        found["position_interval"] = None
        warnings.append(poor_fit(missed))
    series = Series("estimate", time, positions), *(Series("95% interval", time, y, "dashed") for y in bounds)
    converging = Panel("The position as the filter converges", TIME_LABEL, "Position (m)", series)
    return Result(
        warnings=tuple(warnings),
        settings={"drift": drift, "time_step": line.step},
        evidence=(*signal_panels(diagnostics), converging, *flow_panels(diagnostics, 0)),
        **found,
    )
