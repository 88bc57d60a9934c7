"""The reference suites against their targets. The slow suites are left to `score.py` itself."""

import importlib.util

import pytest

import pfleak


@pytest.mark.parametrize("suite", ["lab-rig", "lab", "lab-sparse", "lab-noisy", "tsnet", "measured-quiet"])
def test_the_default_method_meets_its_targets(shared, suite):
    spec = importlib.util.spec_from_file_location("score", shared / "score.py")
    scorer = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(scorer)
    assert scorer.shortfalls(scorer.score(shared / "cases" / suite, pfleak.locate), "default") == []
