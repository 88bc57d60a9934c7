"""What a fit says of a leak besides its place: its particles, and the volume that it has lost."""

import math

import numpy as np

from pfleak.detection.spill import LATE
from pfleak.methods.particles import ParticleRows, particles_of
from pfleak.methods.pf.refinement import Located
from pfleak.methods.volume import Hole, Volume
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Alarm

_PARTICLES = 256
# Of the leak's flow: the meters' gain, and how far a hole leaves its law; with another liquid at it, more.
_FLOW_ERROR, _LIQUID_ERROR = 0.005, 0.015
_DRIFT = 0.1  # of a meter's noise: how far its zero moves from one half of a window to the other


def flow_error(located: Located, leak: int) -> float:
    """Of its mean flow, as a share. The fit's own error holds the freedom of its opening too."""
    window, error = located.estimate.line.window, 1 / located.flow_significance(leak)
    if window.probes.is_flow.sum() > 1 and not (window.nominal or window.pipeline.unmetered_branches):
        onset, meters = located.onset(leak), np.flatnonzero(~window.probes.is_head).tolist()
        before = np.array([window.traces[meter].time.searchsorted(onset) for meter in meters])
        after = np.array([located.fully_open(leak, window.traces[meter].time).sum() for meter in meters])
        shares = located.estimate.variances.inflation[meters] * (1 / (before + 1) + 1 / after) + _DRIFT**2
        error = min(error, math.sqrt(shares @ window.noise[meters] ** 2) / located.flow(leak))
    return math.hypot(error, _FLOW_ERROR, _LIQUID_ERROR * (len(window.pipeline.products) > 1))


def particles(located: Located, leak: int, flow: float, coefficient: float | None, seed: int) -> ParticleRows:
    """Places at even steps of the density that the bank's survivors leave, each with a flow that suits it."""
    from scipy.special import ndtri

    line, _, prior, _, fit = located.estimate
    shares = (np.arange(_PARTICLES) + 0.5) / _PARTICLES
    positions = located.posteriors[leak].quantiles(shares)
    own = np.searchsorted(prior.free, [line.places[leak], line.model.columns["leaks"]["flow"][leak]])
    covariance = fit.covariance[np.ix_(own, own)]
    shared = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
    scores = shared * ndtri(shares) + math.sqrt(max(1 - shared**2, 0)) * ndtri(
        np.random.default_rng(seed).permutation(shares)
    )
    flows = flow * np.exp(flow_error(located, leak) * scores)
    heads = line.window.steady.pressure_head(np.append(positions, located.posteriors[leak].mean))
    coefficients = None
    if coefficient and heads is not None:
        roots = np.sqrt(np.maximum(heads, 1.0))
        coefficients = coefficient * flows / flow * roots[-1] / roots[:-1]
    return particles_of(positions, flows, coefficients, np.ones(_PARTICLES))


def size(located: Located, leak: int, alarm: Alarm, sound: SoundRecord) -> tuple[float, float | None]:
    """The leak's mean flow and its λ. Where the liquid changes, the window is only a part of its life."""
    flow, coefficient = located.flow(leak), located.orifice_coefficient(leak)
    if not (coefficient and located.window.liquid) or located.is_rupture:
        return flow, coefficient
    hole, first = _hole(located, leak, sound)
    last = max(alarm.end or sound.record.time[-1], first + located.window.period)
    return hole.lost(sound.traces, first, last).volume / (last - first), hole.coefficient or coefficient


def volume(located: Located, leak: int, alarm: Alarm, sound: SoundRecord) -> Volume:
    """The model's own flow as far as the window goes, and the hole's law from there on."""
    line, (hole, _) = located.estimate.line, _hole(located, leak, sound)
    window, seen = line.window, line.window.times[1]
    last, timing = min(alarm.end or alarm.lasted[1] or math.inf, sound.record.time[-1]), 0.0
    if window.unseen:
        found, timing = hole.lost(sound.traces, alarm.lasted[0], last), hole.flow * alarm.growth * LATE
    else:
        flows = np.maximum(located.history[line.times <= seen, leak, 0], 0)
        found = Volume(float(flows.sum() * line.step), 0.0, 0.0)
        if located.duration(leak) is None:
            found = found.plus(hole.lost(sound.traces, seen, last))
            timing = closing_error(hole.flow, alarm.growth, window.period) * (alarm.end is not None)
    return found.widened(
        math.hypot(flow_error(located, leak) * found.volume, timing, hole.flow * window.period / 2)
    )


def _hole(located: Located, leak: int, sound: SoundRecord) -> tuple[Hole, float]:
    """As the window shows it while it is fully open, and when that began."""
    times = located.estimate.line.times
    first, last = times[located.fully_open(leak, times)][[0, -1]].tolist()
    hole = Hole(sound.pipeline, located.posteriors[leak].mean, located.flow(leak), fill=sound.fill)
    if located.is_rupture and (coefficient := located.orifice_coefficient(leak)):
        return hole._replace(coefficient=coefficient), first  # The gauges have yet to show its pressure.
    return hole.measured(sound.traces, (first, last)), first


def closing_error(flow: float, delay: float, period: float) -> float:
    """The volume that is in doubt when only the detector has timed a closing."""
    return flow * (LATE * delay + period)
