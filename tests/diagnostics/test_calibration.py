"""A seeded part of the calibration benchmark, held to the same rules."""

import importlib
from pathlib import Path

import numpy as np
import pytest


def test_error_bars_are_honest_and_useful(monkeypatch):
    pytest.importorskip("sklearn")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    outcomes = importlib.import_module("calibration").run(None, range(7, 8), stride=4)
    reliable = [each for each in outcomes if each.reliable]
    accurate = [each for each in outcomes if each.off <= 1e-3]
    assert len(outcomes) > len(reliable) > len(accurate) >= 10
    assert not [each for each in outcomes if each.silently_wrong]
    assert np.mean([each.within(3) for each in reliable]) >= 0.95
    assert np.mean([each.known_to_be_good for each in accurate]) >= 0.9
