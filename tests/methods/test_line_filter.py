"""`TransientModel` against the simulator, and its Kalman filter against filterpy."""

import math

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import pfleak
from pfleak.methods.likelihood.line_filter import LineFilter
from pfleak.methods.likelihood.prior import make_prior
from pfleak.preparation.screening import SoundRecord
from pfleak.preparation.window import Alarm, window_of
from pfleak.signals.traces import traces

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


RESERVOIRS = {"inlet": {"type": "reservoir", "head": 60}, "outlet": {"type": "reservoir", "head": 35}}


def filter_of_a_leak(position, *, fewest_steps, duration=8, pipeline=LINE, **settings):
    leak = {"position": position, "orifice_coefficient": ORIFICE, "onset": ONSET, "opening_time": OPENING}
    record = pfleak.simulate(
        pipeline, duration=duration, sample_rate=7, reaches=400, leaks=[leak], **RESERVOIRS, **settings
    )
    window = window_of(
        SoundRecord(record, pipeline, traces(record, pipeline), [], []), calm_until=ONSET
    ).with_noise_floor()
    line = LineFilter(window, window.period, fewest_steps, 1.0, 1, np.array([position]))
    truth = make_prior(line, [Alarm(ONSET, None, 1e-3)]).mean.copy()
    named = line.model.named(truth)
    named["coefficients"][[0, -1]], named["unsteady"] = 2, 0
    flow = ORIFICE * math.sqrt(window.steady.pressure_head(position))
    named["leaks"][["position", "flow", "opens", "log_opening", "easing"]] = (
        position,
        flow,
        ONSET + OPENING / 2,
        math.log(OPENING),
        0,
    )
    return line, truth


def worst_error(line, hypothesis):
    """Of the model left to itself, as a share of the leak's wave."""
    ignored = np.full(len(line.readings.time), 1e12)
    gains = line.gains(hypothesis, np.zeros((line.steps, line.model.sources)), ignored)
    errors = line.innovations(gains, hypothesis)[0] * 1e6 * line.window.wave_scale[line.readings.sensor]
    return np.abs(errors).max() / line.window.largest_wave


@pytest.mark.parametrize("position", [20, 325, 341, 905])
def test_the_model_follows_the_simulator_without_any_correction(position):
    assert worst_error(*filter_of_a_leak(position, fewest_steps=60)) < 0.02


def test_a_lane_is_the_same_alone_as_among_others_even_if_one_diverges():
    line, truth = filter_of_a_leak(325, fewest_steps=20)
    gains = line.gains(
        truth, np.full((line.steps, line.model.sources), 1e-6), np.ones(len(line.readings.time))
    )
    hypotheses, random = np.tile(truth, (11, 1)), np.random.default_rng(0)
    line.leaks_of(hypotheses)["position"][:, 0] = random.uniform(0, 1050, 11)
    line.leaks_of(hypotheses)["flow"][:, 0] *= random.uniform(0.1, 10, 11)
    line.model.named(hypotheses)["speed"] = random.uniform(0.9, 1.1, 11)
    line.model.named(hypotheses)["friction"][4] = np.nan
    together = line.innovations(gains, hypotheses)
    np.testing.assert_array_equal(together, [line.innovations(gains, alone)[0] for alone in hypotheses])
    assert np.isfinite(together).all(axis=1).tolist() == [lane != 4 for lane in range(11)]


@pytest.mark.parametrize("position", [150, 520, 905])
@pytest.mark.parametrize("branch_at", [450, 800])
def test_a_valve_and_a_delivery_follow_their_laws(position, branch_at):
    flanks = [
        {"column": side, "measures": "head", "position": 450, "side": side}
        for side in ("upstream", "downstream")
    ]
    table = LINE.to_dict()
    table |= {
        "station": [{"name": "S", "kind": "valve", "position": 450}],
        "branch": [{"name": "B", "position": branch_at}],
        "sensor": [*table["sensor"], *flanks, {"column": "QB", "measures": "flow", "branch": "B"}],
    }
    settings = {"stations": {"S": {"head_loss": 12}}, "branches": {"B": {"share": 0.3}}}
    line, truth = filter_of_a_leak(
        position, fewest_steps=60, pipeline=pfleak.Pipeline.from_dict(table), **settings
    )
    steady, names = line.window.steady, [element.name for element in line.model.elements]
    at_valve, at_branch = LINE.impedances[LINE.section_index([450, branch_at])]
    # The tangents of h = k·Q² and q = λ√h.
    resistance = -2 * steady.heads[1] / steady.flow_at(451.0)
    conductance = steady.flows[1] / (2 * steady.pressure_head(branch_at - 0.01))
    coefficients = line.model.named(truth)["coefficients"]
    assert worst_error(line, truth) > 0.04
    coefficients[[names.index("S"), names.index("B")]] = (
        1 / (1 + resistance / (2 * at_valve)),
        conductance * at_branch,
    )
    assert worst_error(line, truth) < 0.025


def test_a_plastic_wall_creeps_as_in_the_simulator():
    table = LINE.to_dict()
    table["section"] = [section | {"material": "PE", "wave_speed": 400} for section in table["section"]]
    line, truth = filter_of_a_leak(
        420, fewest_steps=150, duration=20, pipeline=pfleak.Pipeline.from_dict(table)
    )
    assert worst_error(line, truth) < 0.03
    line.model.named(truth)["creep"] = 0
    assert worst_error(line, truth) > 0.3


def dense(rows, size):
    matrix = np.zeros((len(rows.column), size))
    np.add.at(matrix, (np.arange(len(matrix))[:, None], rows.column), rows.weight)
    return matrix


def test_filter_and_smoother_match_filterpy():
    line, hypothesis = filter_of_a_leak(325, fewest_steps=8, duration=3)
    named = line.model.named(hypothesis)
    named["curvature"], named["leaks"]["flow"], named["coefficients"] = 0, 0, (1.6, 0.7)
    size, ring, width, errors = (
        line.model.size,
        line.model.ring,
        line.model.line.width,
        len(line.errors.start),
    )
    drift = np.random.default_rng(0).uniform(size=(line.steps, 3)) * [0.01, 0.01, 1e-9]
    walks = np.hstack([drift, np.tile(line.step * line.errors.sensor_walk, (line.steps, 1))])
    noise = (10 * line.window.noise[line.readings.sensor]) ** 2
    gains = line.gains(hypothesis, drift, noise)
    innovations = line.innovations(gains, hypothesis)[0]

    ageing = np.eye(size)
    ageing[:ring] = np.roll(ageing[:ring], width, axis=0)
    transition = np.vstack([dense(gains.linear.transition, size) @ ageing, ageing[width:]])
    outputs = dense(gains.linear.outputs, size)[gains.linear.output_of] + dense(gains.linear.extras, size)
    peer = KalmanFilter(size, 1)
    peer.P = np.diag(np.append(np.zeros(size - errors), line.errors.start**2))
    expected = []
    for step in range(line.steps):
        peer.P[ring:, ring:] += np.diag(walks[step])
        peer.predict(F=transition, Q=0.0)
        for reading in np.flatnonzero(line.observations.step == step):
            peer.update(line.observations.value[reading], R=noise[reading], H=outputs[[reading]])
            expected.append(peer.y.item() / math.sqrt(peer.S.item()))
    assert innovations == pytest.approx(expected, abs=1e-4)

    # The smoother's pulls are the readings times their inverse covariance, here built the slow way.
    count = walks.shape[1]
    states = np.hstack([np.eye(size)[:, -errors:] * line.errors.start, np.zeros((size, walks.size))])
    responses = []
    for step in range(line.steps):
        states[ring:, errors + count * step : errors + count * (step + 1)] = np.diag(np.sqrt(walks[step]))
        states = transition @ states
        responses += list(outputs[line.observations.step == step] @ states)
    responses = np.array(responses)
    pulls = np.linalg.solve(responses @ responses.T + np.diag(noise), line.observations.value)
    found_pulls, forces = line.smoothed(gains, innovations)
    assert found_pulls * np.sqrt(noise) == pytest.approx(pulls * np.sqrt(noise), abs=1e-4)
    assert forces * np.sqrt(drift) == pytest.approx(
        (pulls @ responses)[errors:].reshape(-1, count)[:, :3], abs=1e-4
    )
