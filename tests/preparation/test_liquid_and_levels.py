"""The line fill against closed forms and the simulator, and wrong descriptions of a working line."""

import numpy as np
import pytest

import pfleak
from pfleak import datasets
from pfleak.hydraulics.line_fill import Gauge, LineFill
from pfleak.preparation.screening import screened
from pfleak.preparation.window import window_of

PIPE = {"length": 10_000, "diameter": np.sqrt(0.4 / np.pi), "roughness": 5e-5, "wave_speed": 1100}  # 0.1 m²
PRODUCTS = [{"name": "light", "density": 740}, {"name": "heavy", "density": 840}]
TIME = np.linspace(0, 20_000, 401)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_front_travels_with_the_volume_and_slows_past_a_delivery(direction):
    line = pfleak.Pipeline(pipe=PIPE, products=PRODUCTS, branches=[{"name": "B", "position": 5000}])
    flows = direction * np.tile([0.1, 0.05][::direction], (len(TIME), 1))
    gauge = Gauge(0 if direction > 0 else 10_000, TIME, np.where(TIME < 1000, 740.0, 840.0))
    fill = LineFill(line, TIME, flows, [gauge])
    chain = fill.chain(10_000.0)
    assert chain.lengths[chain.liquid.density > 800].sum() == pytest.approx(5000 + 0.5 * 4000, abs=60)
    assert fill.unseen(10_000.0) @ chain.lengths == pytest.approx(10_000 - 5000 - 0.5 * 5000, abs=60)


def test_the_liquid_cools_exponentially_between_two_thermometers():
    ground, still = 285.0, np.ones(len(TIME))
    gauges = [Gauge(0, TIME, (ground + 40) * still), Gauge(10_000, TIME, (ground + 10) * still)]
    fill = LineFill(pfleak.Pipeline(pipe=PIPE), TIME, np.full((len(TIME), 1), 0.1), thermometers=gauges)
    assert fill.temperature(5000.0)[0][100] == pytest.approx(ground + 20, abs=0.3)


@pytest.mark.parametrize("rig", [datasets.batches, datasets.heated], ids=repr)
def test_a_window_is_rid_of_the_liquid_s_changes(rig):
    record = rig.simulate(1, leak=False, noise=0.01, friction_scale=1)
    sound = screened(record, rig.pipeline, [])
    window = window_of(sound, 0.7 * record.duration)

    def stray(traces):
        """How far the fall in head strays from what the flow explains."""
        heads, flows = (
            [t.values[t.time >= window.times[0]] for t in traces if t.kind == k] for k in ("head", "flow")
        )
        return np.ptp(heads[0] - heads[-1] - window.steady.loss(rig.pipeline.length, flows[0] - flows[0][0]))

    assert stray(window.traces) < 0.2 * stray(sound.traces)


def described(rig, drop=(), **changes):
    table = rig.pipeline.to_dict() | changes
    table["sensor"] = [sensor for sensor in table["sensor"] if sensor["column"] not in drop]
    return table


def test_an_undeclared_pump_is_named_by_its_neighbours():
    record = datasets.booster.simulate(1)
    flanks = [sensor.column for sensor in record.pipeline.sensors if sensor.side]
    with pytest.raises(pfleak.FitError, match=r"a pump added \d+.* m between PT1 and .*\(0 to 8,500 m\)"):
        pfleak.locate(record.to_frame(), described(datasets.booster, flanks, station=[]))


def test_an_injection_with_the_wrong_sign_is_named():
    frame = datasets.branches.simulate(1, leak=False).to_frame()
    result = pfleak.locate(frame.assign(FT_B2=-frame.FT_B2), datasets.branches.pipeline)
    assert any("FT_B2 had the other sign" in warning for warning in result.warnings)
