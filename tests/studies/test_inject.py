from dataclasses import replace

import numpy as np
import pytest

from pfleak import Pipeline, SettingError, datasets, detect, locate, simulate
from pfleak.studies.inject import inject

LAB = datasets.lab


@pytest.mark.parametrize(
    "ends",
    [
        {},
        {"inlet": {"type": "valve"}, "outlet": {"type": "pump"}},
        {"inlet": {"type": "reservoir", "head": 70}, "outlet": {"type": "flow", "flow": 1.2e-3}},
    ],
)
def test_an_injected_leak_is_the_simulated_one(ends):
    table = LAB.pipeline.to_dict()
    table["pipe"]["elevation"] = []
    table["sensor"][1]["clock_offset"] = 3
    line = Pipeline.from_dict(table)
    settings = {"duration": 60, "sample_rate": 5, "unsteady_friction": True, **ends}
    leak = {"position": 300, "onset": 20.1, "opening_time": 2, "duration": 25}
    sound, true = simulate(line, **settings), simulate(line, leaks=[leak | {"flow": 5e-5}], **settings)
    added = inject(sound, line, leak_flow=5e-5, **leak, **{end: ends[end]["type"] for end in ends})
    wave = np.where([unit == "Pa" for unit in true.units], np.ptp(true["PT2"]), 5e-5)
    assert (np.abs(added.values - true.values).max(axis=0) < 0.03 * wave).all()
    assert vars(added.leaks[0]) == pytest.approx(vars(true.leaks[0]), rel=0.01)


def test_gaps_and_the_samples_before_the_onset_stay_and_the_leak_is_located():
    quiet = LAB.simulate(leak=False, sensors={"PT1": {"missing": 0.5}})
    added = inject(quiet.to_frame(), LAB.pipeline, position="0.4 km", share=0.08, onset=40)
    assert np.array_equal(np.isnan(added.values), np.isnan(quiet.values))
    assert added.values[:80] == pytest.approx(quiet.values[:80], nan_ok=True, rel=1e-12)
    assert locate(added, LAB.pipeline).position == pytest.approx(400, abs=15)


def test_without_meters_the_flow_comes_from_the_pressures():
    line = Pipeline(sections=LAB.pipeline.sections, sensors=LAB.pipeline.sensors[:4])
    quiet = replace(LAB, pipeline=line).simulate(leak=False)
    assert inject(quiet, line, share=0.1).leaks[0].leak_flow == pytest.approx(0.1 * LAB.flow, rel=0.12)


def test_an_unsteady_record_is_flagged():
    quiet = LAB.simulate(leak=False, outlet={"opening": [[60, 1], [65, 0.4]]})
    assert any("steadier" in warning for warning in inject(quiet, LAB.pipeline).warnings)


@pytest.mark.parametrize("run", "123")
def test_three_percent_is_detected_in_measured_noise(shared, run):
    folder = shared / "cases/measured-quiet"
    record = inject(folder / f"{run}bengzc.csv", folder / "pipeline.toml", share=0.03, seed=int(run))
    (leak,) = (event for event in detect(record, record.pipeline) if event.kind == "leak")
    assert leak.onset == pytest.approx(record.leaks[0].onset, abs=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"onset": 100}, "after the record"), ({"position": 800}, "off the line"), ({"share": 3}, "share")],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(SettingError, match=message):
        inject(LAB.simulate(leak=False), LAB.pipeline, **options)
