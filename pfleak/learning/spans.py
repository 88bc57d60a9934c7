"""The spans that a line is learnt in, and what is believed of them and of its sensors beforehand."""

import math
from itertools import pairwise

import numpy as np

from pfleak.arrays import Floats
from pfleak.hydraulics.chain import Chain
from pfleak.hydraulics.line_fill import NEARBY
from pfleak.pipeline.calibration import Calibration, Instrument, Learnt, Span
from pfleak.pipeline.pipeline import Pipeline, product_shares
from pfleak.pipeline.sensors import Sensor
from pfleak.signals.traces import is_hydraulic

# Standard errors of the file's wave speed: along the whole line, in one span, and in one product.
SPEED_ERRORS = 0.03, 0.02, 0.02
_CLOCK = 2.0  # s: how far a station's clock and its polling may be out
_OWN_CLOCK = 0.05  # of that variance: they are still polled one after another
_DAMPINGS = {"flow": Learnt(4.0, 3.0), "pressure": Learnt(1.0, 0.75), "head": Learnt(1.0, 0.75)}  # s


def span_edges(pipeline: Pipeline) -> Floats:
    """The ends, and the gauges between the outermost two."""
    gauges = sorted(s.position for s in pipeline.sensors if s.measures in ("pressure", "head"))
    kept = gauges[:1]
    for gauge in gauges:
        kept += [gauge] * (gauge - kept[-1] > NEARBY * pipeline.length)
    return np.array([0.0, *kept[1:-1], pipeline.length])


def liquid_count(pipeline: Pipeline) -> int:
    return len(pipeline.products) or 1


def by_span_and_product(chain: Chain, per_metre: Floats, places: Floats) -> Floats:
    """With a row for each place, the integral up to it within each span and product."""
    edges, shares = span_edges(chain.pipeline), product_shares(chain.pipeline, chain.liquid.density)
    parts = np.diff(chain.integral(shares.T * per_metre, np.minimum(places[:, None], edges)))
    return parts.transpose(1, 2, 0).reshape(len(places), -1)


def span_covariance(pipeline: Pipeline, whole: float, span: Floats | float, product: float) -> Floats:
    """Of factors by span and product that err together, by span and by product."""
    spans, liquids = len(span_edges(pipeline)) - 1, liquid_count(pipeline)
    by_span = np.kron(np.eye(spans) * np.square(span), np.ones((liquids, liquids)))
    by_product = np.kron(np.ones((spans, spans)), np.eye(liquids)) * product**2 * (liquids > 1)
    # What is left differs in each, which also keeps this invertible.
    return whole**2 + by_span + by_product + np.eye(spans * liquids) * (product / 10) ** 2


def hydraulic_sensors(pipeline: Pipeline) -> list[Sensor]:
    return list(filter(is_hydraulic, pipeline.sensors))


def delay_covariance(pipeline: Pipeline) -> tuple[Floats, Floats]:
    """Of the sensors' delays, and of their damping alone. The sensors at one place share a clock."""
    sensors, vague = hydraulic_sensors(pipeline), vague_calibration(pipeline).sensors.values()
    whole, lags = np.transpose(
        [(own.delay.error, own.damping.error) for own in vague if own.delay and own.damping]
    )
    clocks, places = np.sqrt(whole**2 - lags**2), np.array([sensor.position for sensor in sensors])
    shared = np.where(places[:, None] == places, 1 - _OWN_CLOCK, 0) + _OWN_CLOCK * np.eye(len(sensors))
    return shared * np.outer(clocks, clocks) + np.diag(lags**2), np.diag(lags**2)


def vague_calibration(pipeline: Pipeline) -> Calibration:
    """The file as it stands, with room for any clocks and damping that a SCADA system has."""
    same = (Learnt(1.0, SPEED_ERRORS[0]),) * liquid_count(pipeline)
    sensors = {}
    for sensor in hydraulic_sensors(pipeline):
        usual = _DAMPINGS[sensor.measures]
        damping = usual if sensor.damping is None else Learnt(sensor.damping, sensor.damping / 2)
        clock = _CLOCK if sensor.clock_uncertainty is None else max(sensor.clock_uncertainty, 1e-6)
        delay = Learnt(damping.value, math.hypot(clock, damping.error))
        sensors[sensor.column] = Instrument(
            zero=Learnt(0, 0), gain=Learnt(1, 0), delay=delay, damping=damping
        )
    return Calibration(
        line={},
        time=None,
        spans=tuple(
            Span(start=a, end=b, friction=same, wave_speed=same) for a, b in pairwise(span_edges(pipeline))
        ),
        sensors=sensors,
        answers={},
        unevenness=0,
        level_misfit=0,
        wave_misfit=0,
        calms=0,
        manoeuvres=0,
    )
