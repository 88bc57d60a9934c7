"""Two straight lines through the increments of head, meeting at the leak."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pfleak.arrays import Bools, Floats
from pfleak.methods.classic.grade_line import METER_ERROR, GradeLine
from pfleak.methods.classic.increments import Increment
from pfleak.methods.classic.placing import INTERVAL_ERRORS, Place, Undetermined, likely_place, variance_scale

# What has not quite settled, and the sensors' gains, as a share of the largest increment of head.
_HEAD_ERROR = 0.003


class Lines(NamedTuple):
    """The increment of head at the inlet, and the increments of gradient on each side of the leak."""

    inlet: float
    upstream: float
    downstream: float


class Kink:
    """Generalised least squares of the lines at each candidate position.

    A head's increment lies on the lines. A meter's increment gives the slope of the line on its side,
    which is all that an end span has.
    """

    def __init__(self, increments: Sequence[Increment], grade: GradeLine, positions: Floats) -> None:
        self.increments, self._grade, self._positions = increments, grade, positions
        self._places = np.array([each.trace.position for each in increments])
        self._is_flow = np.array([each.trace.kind == "flow" for each in increments])
        self._distances = grade.distance(self._places)
        self._observed, errors, self._scatter = _observations(increments, grade)
        slopes = self._observed * self._is_flow
        floor = _HEAD_ERROR * np.abs(self._observed[~self._is_flow]).max() * ~self._is_flow
        self._covariance = np.diag(errors**2 + floor**2 + (METER_ERROR * slopes) ** 2)
        self._covariance += grade.friction_error**2 * np.outer(slopes, slopes)
        self._whiten = np.linalg.inv(np.linalg.cholesky(self._covariance))
        self._misfits, coefficients = self._fit(positions)
        best = np.argmin(self._misfits)
        self.vertex, self.lines = float(positions[best]), Lines(*coefficients[best])
        self.freedom = max(len(increments) - 4, 0)
        # Real noise is correlated. Its scatter about the lines, block by block, shows by how much.
        jacobian = self._whiten @ self._jacobian()
        inverse, scatter = np.linalg.pinv(jacobian), self._whiten @ self._scatter
        excess = max(1.0, np.sum((scatter - jacobian @ inverse @ scatter) ** 2) / max(self.freedom, 1))
        self._covariance, self._misfits = self._covariance * excess, self._misfits / excess
        self._influence = inverse[-1] @ self._whiten
        self.misfit = float(self._misfits[best])

    def by_regression(self) -> tuple[Place, Lines]:
        """Where the regressed lines meet."""
        excess = self._wander(self._influence) / variance_scale(self.misfit, self.freedom)
        misfits = self.misfit + (self._misfits - self.misfit) / max(excess, 1)
        return likely_place(self._positions, misfits, self.freedom), self.lines

    def by_pairs(self) -> tuple[Place, Lines]:
        """Where the lines meet when each slope is the mean over all pairs of sensors on its side."""
        distance, lines = self._paired(self._observed)
        steps = 1e-3 * np.sqrt(np.diag(self._covariance))
        influence = (
            np.array([self._paired(self._observed + step)[0] - distance for step in np.diag(steps)]) / steps
        )
        scale = max(self._wander(influence), variance_scale(self.misfit, self.freedom))
        margin = INTERVAL_ERRORS * np.sqrt(scale * influence @ self._covariance @ influence)
        position, low, high = self._grade.position(distance + margin * np.array([0, -1, 1]))
        # The regression says which span holds the leak, so its doubt about that counts too.
        span, _ = self.by_regression()
        return Place(position, min(low, span.low), max(high, span.high)), lines

    def _jacobian(self) -> Floats:
        """How the increments move with the coefficients of `Lines`, and with the vertex."""
        moved = (self.lines.downstream - self.lines.upstream) * ~self._is_flow * (self._places > self.vertex)
        return np.column_stack([self._design(np.array([self.vertex]))[0], moved])

    def _design(self, positions: Floats) -> Floats:
        """Shape (positions, increments, 3), for the coefficients of `Lines`."""
        vertex = self._grade.distance(positions)[:, None]
        upstream = self._upstream(positions[:, None])
        head = np.broadcast_arrays(
            1.0, -np.minimum(self._distances, vertex), -np.maximum(self._distances - vertex, 0)
        )
        flow = np.broadcast_arrays(0.0, upstream, ~upstream)
        return np.stack(np.where(self._is_flow, flow, head), axis=-1)  # type: ignore[call-overload]

    def _upstream(self, position: Floats | float) -> Bools:
        return (self._places < position) | (self._places == 0)

    def _fit(self, positions: Floats) -> tuple[Floats, Floats]:
        design, observed = self._whiten @ self._design(positions), self._whiten @ self._observed
        normal = design.swapaxes(1, 2) @ design
        # A side with no sensor leaves its slope free, and the ridge sets it to zero.
        ridge = 1e-12 * np.diag(normal.diagonal(axis1=1, axis2=2).max(axis=0))
        coefficients = np.linalg.solve(normal + ridge, (observed @ design)[..., None])
        misfits = np.sum(((design @ coefficients)[..., 0] - observed) ** 2, axis=1)
        loses_flow = coefficients[:, 1, 0] > coefficients[:, 2, 0]
        if not loses_flow.any():
            raise Undetermined("the change of head bends nowhere as a leak would bend it")
        return np.where(loses_flow, misfits, np.inf), coefficients[..., 0]

    def _paired(self, observed: Floats) -> tuple[float, Lines]:
        upstream = self._upstream(self.vertex)
        (inlet, before), (start, after) = (self._side(observed, side) for side in (upstream, ~upstream))
        return (inlet - start) / (before - after), Lines(inlet, before, after)

    def _side(self, observed: Floats, side: Bools) -> tuple[float, float]:
        """One side's line: its value at the inlet, and its gradient."""
        distances, heads = self._distances[side & ~self._is_flow], observed[side & ~self._is_flow]
        pairs = combinations(zip(distances, heads, strict=True), 2)
        slopes = [(first - second) / (far - near) for (near, first), (far, second) in pairs if far > near]
        slopes = slopes or list(observed[side & self._is_flow])
        if not (slopes and len(heads)):
            raise Undetermined("it lies in an end span that has no flow meter, or beyond the last sensor")
        return float(heads.mean() + np.mean(slopes) * distances.mean()), float(np.mean(slopes))

    def _wander(self, influence: Floats) -> float:
        """An estimate's variance from block to block, over that which the covariance gives it."""
        return float(
            np.sum((influence @ self._scatter) ** 2) / max(influence @ self._covariance @ influence, 1e-300)
        )


def _observations(increments: Sequence[Increment], grade: GradeLine) -> tuple[Floats, Floats, Floats]:
    """Values, errors and scatter, with each meter's increment turned into one of gradient."""
    rows = []
    for each in increments:
        value, scale = each.change, 1.0
        if each.trace.kind == "flow":
            flow = grade.flow + each.change
            value, scale = grade.gradient_at(flow) - grade.gradient, grade.stiffness(flow)
        rows.append((value, scale * each.error, scale * each.scatter))
    values, errors, scatter = (np.array(column) for column in zip(*rows, strict=True))
    return values, errors, scatter
