"""The change of head along the line, fitted with a kink at the leak.

On plain pipe it is two straight lines. A station adds a step of any height, and a branch a bend of its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.steady import head_terms, meter_terms
from pfleak.identification.leak_patterns import LeakPatterns
from pfleak.identification.steady_fit import fit_steady
from pfleak.identification.zones import zones_of
from pfleak.methods.classic.increments import Increment
from pfleak.methods.classic.intervals import (
    INTERVAL_ERRORS,
    Place,
    Undetermined,
    candidates,
    likely_place,
    variance_scale,
)
from pfleak.methods.classic.legs import Leg
from pfleak.signals.traces import Probes

# What has not quite settled, and the sensors' gains, as a share of the largest increment of head.
_HEAD_ERROR = 0.003
_METER_ERROR = 0.015  # of a meter's increment: its gain
_PASSES = 3  # of Gauss–Newton. Friction is nearly a parabola, so each gains a digit or more.
_ROUNDING = 1e-6  # of a pattern: what is left of one that the ends and the elements explain


class Kink:
    """Generalised least squares of the increments, with the leak at each candidate position.

    The changes of the inflow, the inlet's head, each branch's draw and each station's gain are free. A
    meter's increment gives the slope of the line on its side, which is all that an end span has.

    Attributes:
        vertex: The best position.
        leak_flow: The difference between the flows that the gradients on its two sides drive. With a fixed
            friction factor that is q = Q·(1 − √(G_down/G_up)).
        misfit: χ² there, with `freedom` degrees.
    """

    # Each pass sets these.
    _observed: Floats
    _covariance: Floats
    _whiten: Floats
    _misfits: Floats

    def __init__(self, increments: Sequence[Increment], chain: Chain) -> None:
        self.increments, self._chain, self._positions = increments, chain, candidates(chain.pipeline)
        self._probes = probes = Probes([each.trace for each in increments])
        levels, self._changes, self._errors = np.transpose(
            [(e.before, e.change, e.error) for e in increments]
        )
        self._steady_fit = fit_steady(chain, probes, levels, self._errors)
        self._before = self._tangent = self._steady_fit.steady
        if not self._before.resistance(chain.pipeline.length) > 0:
            raise Undetermined("a pipe without friction has no gradient. Use method 'pf' or 'npw'")
        self._zones = zones_of(self._steady_fit)
        self._count = len(self._before.flows)
        self._moves = np.zeros(self._before.responses(probes).shape[1])
        self.vertex = self.leak_flow = 0.0
        for _ in range(_PASSES):
            self._refit()
        # Real noise is correlated. Its scatter about the lines, block by block, shows by how much.
        self._scatter = np.array([each.scatter for each in increments])
        beyond = probes.is_head & (probes.positions > self.vertex)
        step = self._positions[1]
        moved = (
            -self.leak_flow * beyond * np.ptp(self._tangent.resistance(self.vertex + np.r_[0, step])) / step
        )
        jacobian = self._whiten @ np.column_stack([self._design(), moved])
        inverse, scatter = _inverse(jacobian), self._whiten @ self._scatter
        self.freedom = max(len(increments) - round(np.trace(jacobian @ inverse)), 0)
        excess = max(1.0, np.sum((scatter - jacobian @ inverse @ scatter) ** 2) / max(self.freedom, 1))
        self._covariance, self._misfits = self._covariance * excess, self._misfits / excess
        self._influence = inverse[-1] @ self._whiten
        self.misfit = float(self._misfits.min())

    def head_changes(self, positions: Floats) -> Floats:
        """The fitted change of head."""
        return head_terms(self._chain, positions) @ self._moves[self._count :] - self._added_loss(positions)

    def by_regression(self) -> Place:
        """Where the regressed lines meet."""
        excess = self._wander(self._influence) / variance_scale(self.misfit, self.freedom)
        misfits = self.misfit + (self._misfits - self.misfit) / max(excess, 1)
        return likely_place(self._positions, misfits, self.freedom)

    def by_pairs(self) -> Place:
        """Where the lines meet when each slope is the mean over its side's pairs of sensors in the leg."""
        distance = self._paired(self._observed)
        steps = 1e-3 * np.sqrt(np.diag(self._covariance))
        influence = (
            np.array([self._paired(self._observed + step) - distance for step in np.diag(steps)]) / steps
        )
        scale = max(self._wander(influence), variance_scale(self.misfit, self.freedom))
        margin = INTERVAL_ERRORS * np.sqrt(scale * influence @ self._covariance @ influence)
        joints = self._chain.joints
        position, low, high = np.interp(
            distance + margin * np.array([0, -1, 1]), self._tangent.resistance(joints), joints
        )
        # The regression says which span holds the leak, so its doubt about that counts too.
        span = self.by_regression()
        return Place(position, min(low, span.low), max(high, span.high))

    def _refit(self) -> None:
        """One pass, with friction made linear about the flows of the last."""
        probes, flows = self._probes, self._before.flows + self._moves[: self._count]
        flows[0] -= self.leak_flow / 2
        self._tangent = replace(self._before, flows=flows)
        linear = self._design() @ np.append(self._moves, self.leak_flow)
        self._observed = self._changes + probes.is_head * (linear - self.head_changes(probes.positions))
        self._covariance = self._uncertainty()
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._covariance))
        free = self._whiten @ self._tangent.responses(probes)
        rest = np.eye(len(free)) - free @ _inverse(free)
        patterns = self._leak_responses(self._positions) @ self._whiten.T
        seen = patterns @ rest
        seen[np.linalg.norm(seen, axis=1) < _ROUNDING * np.linalg.norm(patterns, axis=1)] = 0
        leaks = LeakPatterns(seen, rest @ self._whiten @ self._observed)
        if not leaks.scores.max() > 0:
            raise Undetermined("the change of head bends nowhere as a leak would bend it")
        self._misfits = leaks.changes @ leaks.changes - np.maximum(leaks.scores, 0) ** 2
        # Of positions that fit alike, the one with the least leak keeps the next pass near the data.
        best = np.where(self._misfits < self._misfits.min() + 1e-3, np.abs(leaks.flows), np.inf).argmin()
        self.vertex, self.leak_flow = float(self._positions[best]), float(leaks.flows[best])
        self._moves = _inverse(free) @ (self._whiten @ self._observed - self.leak_flow * patterns[best])

    def _leak_responses(self, places: Floats) -> Floats:
        # A leak at the very outlet is still upstream of the meter there.
        return self._tangent.leak_responses(
            self._probes, np.minimum(places, np.nextafter(self._positions[-1], 0))
        )

    def _design(self) -> Floats:
        """By probe, its response to each free change and to the leak."""
        leak = self._leak_responses(np.array([self.vertex]))[0]
        return np.column_stack([self._tangent.responses(self._probes), leak])

    def _added_loss(self, positions: Floats) -> Floats:
        """From the inlet, by the friction law itself."""
        after = replace(self._before, flows=self._before.flows + self._moves[: self._count])
        beyond = after.loss(np.maximum(positions, self.vertex), -self.leak_flow)
        beyond -= after.loss(self.vertex, -self.leak_flow)
        return after.loss(np.minimum(positions, self.vertex)) + beyond - self._before.loss(positions)

    def _uncertainty(self) -> Floats:
        """The increments' covariance: noise, gains, friction as a whole and by zone, and the liquid."""
        probes, zones = self._probes, self._zones
        metered = self._changes * meter_terms(self._chain, probes).any(axis=1)
        floor = _HEAD_ERROR * np.abs(self._changes[probes.is_head]).max() * probes.is_head
        bounds = np.r_[0, zones.edges, self._positions[-1]]
        by_zone = np.diff(self._added_loss(np.minimum(probes.positions[:, None], bounds)))
        shared = np.column_stack(
            [
                self._steady_fit.friction_error * metered,
                probes.is_head[:, None] * by_zone * np.hypot(zones.friction_error, zones.friction - 1),
                [each.drifts for each in self.increments],
            ]
        )
        return np.diag(self._errors**2 + floor**2 + (_METER_ERROR * metered) ** 2) + shared @ shared.T

    def _paired(self, observed: Floats) -> float:
        """Where the lines meet, as the resistance from the inlet."""
        upstream = (self._probes.positions < self.vertex) | (self._probes.positions == 0)
        (inlet, before), (start, after) = (self._side(observed, side) for side in (upstream, ~upstream))
        return (inlet - start) / (before - after)

    def _side(self, observed: Floats, side: Bools) -> tuple[float, float]:
        """One side's line against resistance: its value at the inlet, and its slope, a change of flow."""
        probes, leg = self._probes, Leg.at(self._chain, self.vertex)
        own = side & leg.heads(probes)
        distances, heads = self._tangent.resistance(probes.positions[own]), observed[own]
        pairs = combinations(zip(distances, heads, strict=True), 2)
        apart = _ROUNDING * self._tangent.resistance(self._positions[-1])
        slopes = [
            (first - second) / (far - near) for (near, first), (far, second) in pairs if far > near + apart
        ]
        meters = np.flatnonzero(side & probes.is_flow)
        if not slopes and len(meters):
            nearest = meters[np.abs(probes.positions[meters] - self.vertex).argmin()]
            slopes = [leg.carried_flow(probes, nearest) @ observed]
        if not (slopes and len(heads)):
            raise Undetermined(
                f"it lies {leg}, in an end span that has no flow meter or beyond the last sensor"
            )
        return float(heads.mean() + np.mean(slopes) * distances.mean()), float(np.mean(slopes))

    def _wander(self, influence: Floats) -> float:
        """An estimate's variance from block to block, over that which the covariance gives it."""
        return float(
            np.sum((influence @ self._scatter) ** 2) / max(influence @ self._covariance @ influence, 1e-300)
        )


def _inverse(design: Floats) -> Floats:
    """The pseudo-inverse of columns that have unlike units."""
    sizes = np.linalg.norm(design, axis=0) + 1e-150
    return np.linalg.pinv(design / sizes, rcond=1e-9) / sizes[:, None]
