import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from bmnet import DBM, RBM, AccuracyWarning, Auto, BoltzmannMachine
from bmnet.core.estimate import Doubt, LogZ, Verdict
from bmnet.methods.auto import choice
from tests import known, oracle, zoo


@given(graph=zoo.layer_graphs(scales=(0.5, 50.0)))
def test_small_models_are_exact(graph):
    estimate = BoltzmannMachine(graph).estimate_log_z()
    assert estimate.error == 0
    assert estimate.value == pytest.approx(oracle.log_z(graph), rel=1e-12, abs=1e-10)


@pytest.mark.parametrize("sizes, route", [([400, 12], "enumerate"), ([8] * 12, "exact")])
def test_takes_the_exact_route_that_fits(sizes, route):
    model = DBM(sizes, seed=0)
    estimate = model.estimate_log_z()
    assert [trial["method"] for trial in estimate.details["tried"]] == [route]
    assert estimate.value == pytest.approx(known.chain_log_z(model), abs=1e-9)


@pytest.mark.parametrize("scale, tol", [(0.02, 1e-3), (0.08, 1e-2)])
def test_reaches_the_tolerance_beyond_the_exact_routes(scale, tol):
    model, truth = known.two_group_rbm(100, 60, scale)
    estimate = model.estimate_log_z(method=Auto(tol=tol))
    assert estimate.reliable and 0 < estimate.error <= tol
    assert abs(estimate.value - truth) < 4 * estimate.error
    assert json.loads(estimate.to_json())["details"]["tried"]


def test_without_time_the_number_comes_flagged():
    model = RBM(200, 100, scale=0.5, seed=0)
    with pytest.warns(AccuracyWarning, match=r"Auto\(seconds="):
        assert np.isfinite(model.log_z(method=Auto(seconds=1e-4)))
    assert model.estimate_log_z(method=Auto(seconds=1e-4)).details["out_of_time"]


def test_methods_that_disagree_make_it_unreliable(monkeypatch):
    def fixed(name, value, error=0.01):
        return LogZ.of(value, Verdict(error), name, {}, effective=100)

    def anneal(options, *_):
        return fixed("ais", 101.0, (options.steps * options.chains) ** -0.5), None

    for name in ("contracted_log_z", "sampled_log_z"):
        monkeypatch.setattr(choice, name, lambda *_, **__: fixed("importance", 100.0))
    monkeypatch.setattr("bmnet.methods.ais.method._anneal", anneal)
    estimate = RBM(60, 50, seed=0).estimate_log_z(method=Auto(tol=1e-3, seconds=20))
    assert not estimate.reliable
    assert "methods disagree" in estimate.details["reasons"][0]


def test_a_tolerance_out_of_reach_uses_the_time():
    estimate = RBM(60, 50, seed=0).estimate_log_z(method=Auto(tol=1e-200, seconds=0.3))
    assert estimate.details["out_of_time"] and hash(estimate) == hash(replace(estimate))


def test_a_lattice_is_contracted():
    model, truth = known.planar_glass("square", 40, 1)
    estimate = model.estimate_log_z()
    assert estimate.method == "boundary" and known.is_right(estimate, truth, 1e-3)


def test_a_flagged_contraction_that_is_far_too_high_casts_no_doubt(monkeypatch):
    model, truth = known.two_group_rbm(60, 50, 0.02)
    flagged = LogZ.of(truth + 50, Verdict(1, (Doubt(None, "starved"),)), "boundary", {})
    monkeypatch.setattr(choice, "contracted_log_z", lambda *_: flagged)
    assert known.is_right(model.estimate_log_z(method=Auto(tol=0.01)), truth, 0.01)
