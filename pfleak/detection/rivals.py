"""What else than a leak may happen to a line and its instruments, and how often."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from pfleak.arrays import Ints
from pfleak.identification.steady_fit import FRICTION_SHARE
from pfleak.records.dates import DAY
from pfleak.tracking.kernels import MOST_STORAGE
from pfleak.tracking.layout import Layout
from pfleak.tracking.model import STORAGE, WARMING, CoarseModel

# How often each thing happens, a year.
LEAKS = 8.0  # with thefts and withdrawal tests
SEEPS = 1.0  # leaks that grow for hours
CLOSINGS = 1e4  # of an open leak: once an hour
RECALIBRATIONS = 6.0  # of each instrument
FAILURES = 0.3  # of each instrument, by any amount; and of all the meters at once
OPERATIONS = 1000.0  # of each end, station and branch
SURPRISES = 20.0  # in the pipe or the liquid: air, a pig, a new product, a misjudged manoeuvre
NEW_FACTOR = 0.005  # how far a proving usually moves a meter

Cause = Literal["leak", "hole", "gain", "sensor", "operation", "line"]


class Rival(NamedTuple):
    """A jump of about `size` in each of some `states`, which happens `rate` times a year.

    Larger ones get rarer as the power `tail`, up to `most` times that size. A `sign` allows one way only.
    """

    cause: Cause
    states: Ints
    size: float
    rate: float
    tail: float = 0.0
    most: float = math.inf
    sensors: Ints = np.zeros(0, np.int64)
    sign: int = 0


def rivals_of(layout: Layout, model: CoarseModel) -> Iterator[Rival]:
    at, small = model.at, NEW_FACTOR * layout.usual_flow
    for own in model.order[:, None]:
        if layout.is_head[own[0]]:
            yield Rival("sensor", at.zero + own, small * model.impedance, RECALIBRATIONS, sensors=own)
        else:
            yield Rival("sensor", at.gain + own, NEW_FACTOR, RECALIBRATIONS, 1.5, sensors=own)
            yield Rival("sensor", at.zero + own, small, FAILURES, sensors=own)
    for drift, own in enumerate(model.meters[:, None], at.drift):
        yield Rival("sensor", np.array([drift]), NEW_FACTOR / DAY, FAILURES, 0.25, sensors=own)
    if len(meters := model.meters[model.reads[model.meters] >= 0]) > 1:
        yield Rival("sensor", at.gain + meters, NEW_FACTOR, FAILURES, 1, 2, meters)
    # Nothing makes a line stiffer than its pipe.
    yield Rival("line", np.array([at.storage]), STORAGE, FAILURES, 1, MOST_STORAGE, sign=1)
    yield Rival("line", np.array([at.swelling]), WARMING, SURPRISES, 4)
    for span in np.arange(at.friction, at.weight)[:, None]:
        rate = SURPRISES if layout.liquid_varies else FAILURES
        yield Rival("line", span, NEW_FACTOR, rate, 1, FRICTION_SHARE / NEW_FACTOR)
    for flow in at.flow + np.flatnonzero(model.sources)[:, None]:
        # A branch that never had a meter is blamed only where the gauges clear the rest of the pipe.
        is_blind = flow[0] > 2 * at.flow and flow[0] not in model.reads
        yield Rival("operation", flow, small, SEEPS if is_blind else OPERATIONS)
        if is_blind:  # But its taking less can hide no leak.
            yield Rival("operation", flow, small, OPERATIONS, sign=-1)
