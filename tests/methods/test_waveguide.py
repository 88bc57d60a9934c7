"""The default method's model against the simulator, and its filter against filterpy."""

import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import pfleak
from pfleak.methods.bank import waveguide as wg
from pfleak.methods.bank.model import Model
from pfleak.methods.bank.prior import make_prior
from pfleak.methods.bank.selection import calibrated, with_noise_floor
from pfleak.methods.bank.stretch import Alarm
from pfleak.records.traces import traces

LINE = pfleak.Pipeline(
    sections=[
        {"length": 600, "diameter": 0.1, "roughness": 5e-5, "wave_speed": 1000},
        {"length": 450, "diameter": 0.12, "roughness": 5e-5, "wave_speed": 1200},
    ],
    sensors=[
        *({"column": f"H{at}", "measures": "head", "position": at} for at in (0, 333, 710, 1050)),
        *({"column": f"Q{at}", "measures": "flow", "position": at} for at in (0, 1050)),
    ],
)
ONSET, OPENING, ORIFICE = 1.0, 0.5, 1e-4


def model_of_a_leak(position, *, fewest_steps, duration=8):
    record = pfleak.simulate(
        LINE,
        duration=duration,
        sample_rate=7,
        reaches=400,
        inlet={"type": "reservoir", "head": 60},
        outlet={"type": "reservoir", "head": 35},
        leaks=[
            {"position": position, "orifice_coefficient": ORIFICE, "onset": ONSET, "opening_time": OPENING}
        ],
    )
    stretch = with_noise_floor(calibrated(LINE, traces(record, LINE), [], ONSET))
    model = Model(stretch, stretch.period, fewest_steps, 1.0, 1)
    truth = make_prior(model, [Alarm(ONSET, None, 1e-3)]).mean.copy()
    truth[[wg.INLET_REFLECTION, wg.OUTLET_REFLECTION, wg.UNSTEADY]] = -1, -1, 0
    flow = ORIFICE * math.sqrt(stretch.calibration.pressure_head(position))
    leak = truth[wg.LINE_COLUMNS :]
    leak[[wg.PLACE, wg.FLOW, wg.OPENS, wg.OPENING, wg.EASING]] = (
        position,
        flow,
        ONSET + OPENING / 2,
        math.log(OPENING),
        0,
    )
    return model, truth


@pytest.mark.parametrize("position", [20, 325, 341, 905])
def test_the_model_follows_the_simulator_without_any_correction(position):
    model, truth = model_of_a_leak(position, fewest_steps=60)
    ignored = np.full(len(model.readings.time), 1e12)
    gains = model.gains(truth, np.zeros((model.steps, 3)), ignored)
    errors = model.innovations(gains, truth)[0] * 1e6 * model.stretch.wave_scale[model.readings.sensor]
    assert np.abs(errors).max() < 0.02 * model.stretch.largest_wave


def dense(rows, size):
    matrix = np.zeros((len(rows.column), size))
    np.add.at(matrix, (np.arange(len(matrix))[:, None], rows.column), rows.weight)
    return matrix


def test_filter_and_smoother_match_filterpy():
    model, hypothesis = model_of_a_leak(325, fewest_steps=8, duration=3)
    hypothesis[[wg.CURVATURE, wg.METER_GAIN, wg.LINE_COLUMNS + wg.FLOW]] = 0
    hypothesis[[wg.INLET_REFLECTION, wg.OUTLET_REFLECTION]] = -0.6, 0.3
    stretch, size, ring, width = model.stretch, model.size, model.ring, model.width
    drift = np.random.default_rng(0).uniform(size=(model.steps, 3)) * [0.01, 0.01, 1e-9]
    noise = (10 * stretch.noise[model.readings.sensor]) ** 2
    gains = model.gains(hypothesis, drift, noise)
    innovations = model.innovations(gains, hypothesis)[0]

    ageing = np.eye(size)
    ageing[:ring] = np.roll(ageing[:ring], width, axis=0)
    transition = np.vstack([dense(gains.linear.transition, size) @ ageing, ageing[width:]])
    outputs = dense(gains.linear.outputs, size)[gains.linear.output_of]
    peer = KalmanFilter(size, 1)
    peer.P = np.diag(np.append(np.zeros(size - 6), (30 * stretch.noise) ** 2))
    expected = []
    for step in range(model.steps):
        peer.P[ring : ring + 3, ring : ring + 3] += np.diag(drift[step])
        peer.predict(F=transition, Q=0.0)
        for reading in np.flatnonzero(model.observations.step == step):
            peer.update(model.observations.value[reading], R=noise[reading], H=outputs[[reading]])
            expected.append(peer.y.item() / math.sqrt(peer.S.item()))
    assert innovations == pytest.approx(expected, abs=1e-4)

    # The smoother's pulls are the readings times their inverse covariance, here built the slow way.
    states = np.hstack([np.eye(size)[:, -6:] * 30 * stretch.noise, np.zeros((size, drift.size))])
    responses = []
    for step in range(model.steps):
        states[ring : ring + 3, 6 + 3 * step : 9 + 3 * step] = np.diag(np.sqrt(drift[step]))
        states = transition @ states
        responses += list(outputs[model.observations.step == step] @ states)
    responses = np.array(responses)
    pulls = np.linalg.solve(responses @ responses.T + np.diag(noise), model.observations.value)
    found_pulls, forces = model.smoothed(gains, innovations)
    assert found_pulls * np.sqrt(noise) == pytest.approx(pulls * np.sqrt(noise), abs=1e-4)
    assert (forces * np.sqrt(drift)).ravel() == pytest.approx((pulls @ responses)[6:], abs=1e-4)
