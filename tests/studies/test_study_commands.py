import json

import numpy as np
import pytest

from pfleak import datasets
from pfleak.cli import main
from pfleak.studies.reproductions import bank


def test_compare_with_a_method_from_a_file_then_again_from_its_folder(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import pfleak\ndef middle(record, line):\n    return pfleak.Result(detected=True, position=371)\n"
    )
    command = ["compare", "lab", "--methods", f"gradient,{tmp_path}/mine.py:middle", "--repeats", "1"]
    command += ["--set", "position=371,0.742 km", "--output", f"{tmp_path}/out", "--quiet", "--no-bounds"]
    assert main([*command, "--format", "json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [row["error_pct"] for row in rows if row["method"] == "middle"] == [0, 50]
    assert main([*command, "--plot", f"{tmp_path}/plot.svg"]) == 0
    assert "4 of 4 rows" in capsys.readouterr().err and "Run time" in (tmp_path / "plot.svg").read_text()


def test_limits_of_a_pipeline_file(tmp_path, capsys):
    datasets.lab.pipeline.save(tmp_path / "line.toml")
    command = ["limits", f"{tmp_path}/line.toml", "--flow", "1.5 L/s", "--pressure", "7 bar", "--json"]
    command += [
        "--sample-rate",
        "2",
        "--noise",
        "pressure=0.2 m",
        "--noise",
        "flow=5e-6",
        "--positions",
        "250",
    ]
    assert main(command) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["settings"]["pressure"] == pytest.approx(7e5)
    assert 8 < found["table"][0]["position_bound"] < 16


@pytest.mark.parametrize(
    "command",
    [
        ["compare", "lab", "--methods", "nowhere.py:f"],
        ["compare", "lab", "--plot", "plot.txt"],
        ["limits", "lab", "--noise", "0.2"],
        ["limits", "reflection"],
        ["reproduce", "banks"],
    ],
)
def test_bad_input_exits_with_2(command, capsys):
    assert main(command) == 2 and capsys.readouterr().err.startswith("pfleak: ")


def test_reproduce_gives_the_published_steps(capsys):
    assert main(["reproduce", "godunov", "--quick", "--markdown"]) == 0
    out = capsys.readouterr().out
    for figure in ("0.05, 0.10, 0.15 s", "1, 2, 3"):
        assert f"| {figure} | {figure} |" in out
    assert "located" not in out


def test_the_published_count_uses_every_real_sample_and_the_others_the_share_they_claim():
    samples, setting = np.random.default_rng(0).normal(size=20), bank.Setting(3, 0.75, "")

    def samples_used(rebuild):
        usual, *nudged = (
            rebuild(samples + change, setting, np.random.RandomState(0)) for change in (0, *1e-3 * np.eye(20))
        )
        return [not np.array_equal(each, usual) for each in nudged]

    assert sum(samples_used(bank.as_published)) == 20
    assert sum(samples_used(bank.by_omp)) == 5 and samples_used(bank.by_omp) == samples_used(bank.by_lines)
