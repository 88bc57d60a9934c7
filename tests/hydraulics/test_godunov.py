"""The findings of Zhao, Zhou and others, on both lengths that their text allows."""

import numpy as np
import pytest

from pfleak import simulate
from tests.hydraulics.lines import FLOW, HEAD, IMPEDANCE, RESERVOIR, SHUT_AT_ONCE, SPEED, pipe

JOUKOWSKY = IMPEDANCE * FLOW
PERIOD = 400  # samples
both_lengths = pytest.mark.parametrize("length", [100, 1000])


def valve_trace(length, leaks=(), scheme="godunov2", **settings):
    """Five periods. Each leak is (share of the length from the valve, share of the flow)."""
    return simulate(
        pipe(length),
        duration=20 * length / SPEED,
        sample_rate=100 * SPEED / length,
        inlet=RESERVOIR,
        outlet=SHUT_AT_ONCE,
        leaks=[{"position": length * (1 - distance), "share": share} for distance, share in leaks],
        scheme=scheme,
        **{"reaches": 100} | settings,
    )


def step_times(record):
    """When the head falls on the first peak."""
    return record.time[1 : PERIOD // 2][np.diff(record["H1"][1 : PERIOD // 2 + 1]) < -0.4]


def last_swing(record):
    return record["H1"][-PERIOD:].std()


@both_lengths
@pytest.mark.parametrize("leaks", [[], [(0.25, 0.1), (0.6, 0.05)]])
def test_second_order_coincides_with_characteristics(length, leaks):
    assert valve_trace(length, leaks).values == pytest.approx(
        valve_trace(length, leaks, "moc").values, abs=1e-9
    )


@both_lengths
def test_without_a_leak_the_trace_does_not_decay(length):
    head = valve_trace(length)["H1"][1:]
    assert np.abs(head - HEAD) == pytest.approx(JOUKOWSKY)
    assert head[PERIOD:] == pytest.approx(head[:-PERIOD])


@both_lengths
def test_larger_leaks_damp_more_with_steps_at_the_same_times(length):
    records = [valve_trace(length, [(0.5, share)]) for share in (0.05, 0.1, 0.2)]
    assert (np.diff([JOUKOWSKY, *map(last_swing, records)]) < -3).all()
    for record in records:
        assert step_times(record) == pytest.approx([length / SPEED])


@both_lengths
@pytest.mark.parametrize("distances", [[0.25], [0.5], [0.75], [0.25, 0.75], [0.25, 0.5, 0.75]])
def test_each_leak_steps_once_at_twice_its_distance_over_the_wave_speed(length, distances):
    record = valve_trace(length, [(distance, 0.05) for distance in distances])
    assert step_times(record) == pytest.approx(2 * length * np.array(distances) / SPEED)


def test_below_courant_one_second_order_smears_far_less_than_first():
    exact = valve_trace(100, scheme="moc")["H1"]
    first, second = (
        np.abs(valve_trace(100, scheme=scheme, courant=0.5)["H1"] - exact).mean()
        for scheme in ("godunov1", "godunov2")
    )
    assert 0 < second < 0.5 * first


@pytest.mark.parametrize(("scheme", "orders"), [("godunov1", (0.8, 1.1)), ("godunov2", (1.8, 2.2))])
@pytest.mark.parametrize("courant", [0.4, 0.8])
def test_order_of_convergence_on_a_smooth_wave(scheme, orders, courant):
    def wave(time):
        return 1 + np.tanh((time - 1.5) / 0.15)

    knots = np.linspace(0, 3.5, 20_001)
    errors = []
    for reaches in (200, 400, 800):
        record = simulate(
            pipe(),
            duration=3.4,
            inlet={"type": "reservoir", "head": np.c_[knots, HEAD + wave(knots)]},
            outlet={"type": "flow", "flow": 0},
            scheme=scheme,
            courant=courant,
            reaches=reaches,
            sample_rate=200,
        )
        errors.append(np.abs(record["H1"] - HEAD - 2 * wave(record.time - 1)).mean())
    for order in -np.diff(np.log2(errors)):
        assert orders[0] < order < orders[1]
