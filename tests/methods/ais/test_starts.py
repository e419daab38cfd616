"""Several starts, the bounds, and tables of data cases."""

import math

import numpy as np
import pytest

from bmnet import AIS, DBM, RBM, Auto
from bmnet.core.solver import System
from bmnet.diagnostics.modes import ModeFinder
from bmnet.methods.ais import run, starts
from bmnet.methods.ais.annealing import Walker
from bmnet.methods.auto import choice
from bmnet.runtime.progress import Stopped
from tests import known


@pytest.mark.parametrize("seed", range(4))
def test_modes_behind_a_first_order_transition_count_with_their_weights(seed):
    model, truth = known.sharp_rbm(60, 3, 4, seed)
    estimate = model.estimate_log_z(method=AIS(steps=1500, seed=seed))
    assert known.is_right(estimate, truth, 0.1)
    details = estimate.details
    assert details["stochastic_lower_bound"] < truth < details["stochastic_upper_bound"]
    assert sum(details["starts"].values()) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:A marginal may be off")
def test_one_start_is_not_enough_for_them(monkeypatch):
    model, truth = known.sharp_rbm(60, 3, 4, 1)
    method = AIS(steps=1000)
    together = model.estimate_log_z(method=method)
    assert len(together.details["starts"]) > 1 and known.is_right(together, truth, 0.1)
    exact, found = model.marginals(), model.marginals(method=method)
    assert np.abs(found.means["h1"] - exact.means["h1"]).max() < 3 * found.error < 0.6
    monkeypatch.setattr(starts, "_MOST_STARTS", 1)
    alone = model.with_beta(1).estimate_log_z(method=method)
    assert not known.is_right(alone, truth, 0.3)


def test_a_start_is_dropped_only_if_longer_runs_from_the_broad_one_reach_its_chains(monkeypatch):
    def cover_with_all(self, pool, chains, origin, quality, steps):
        taken, unreached = cover(self, pool, chains, origin, quality, steps)
        return taken | {n: origin == n for n in (0, 1) if n not in taken}, unreached

    cover = starts.Pilots._cover
    monkeypatch.setattr(starts.Pilots, "_cover", cover_with_all)
    mild = RBM(30, 20, scale=0.1, seed=0).estimate_log_z(method=AIS(steps=1000))
    assert len(mild.details["starts"]) == 1
    model, truth = known.sharp_rbm(60, 3, 4, 1)
    sharp = model.estimate_log_z(method=AIS(steps=1000))
    assert len(sharp.details["starts"]) > 1 and known.is_right(sharp, truth, 0.1)


def test_a_mode_that_only_a_chain_finds_gets_a_start(monkeypatch):
    model, truth = known.planted_rbm(2, 7)
    monkeypatch.setattr(run, "candidates", lambda *_: [starts.Start("uniform", np.zeros(74), True)])
    monkeypatch.setattr(starts, "_REACH", 0.3)
    estimate = model.estimate_log_z(method=AIS(steps=300, chains=256))
    assert any(name.startswith("pilot") for name in estimate.details["starts"])
    assert known.is_right(estimate, truth, 0.1)


def test_the_search_tries_the_pattern_of_each_hidden_unit():
    model, truth = known.sharp_rbm(100, 4, 3, 6)
    spins = model._model.spins
    assert truth - 1.3 < ModeFinder(spins).find(spins, np.random.default_rng(0)).bound < truth


@pytest.mark.parametrize("seed", range(3))
def test_frozen_flips_are_right_or_flagged(seed):
    model, truth = known.fixed_count(30, 6, 300, seed)
    assert known.is_right_or_flagged(model.estimate_log_z(method=AIS(steps=500)), truth)


def test_a_run_that_is_cut_short_keeps_the_chains_that_ended(monkeypatch):
    stream = Walker.stream

    def until_half_way(self, walks, label):
        parts = list(stream(self, walks, label))
        yield from parts[: len(parts) // 2] if label == "Annealing" else parts
        if label == "Annealing":
            raise Stopped

    monkeypatch.setattr(Walker, "stream", until_half_way)
    model, truth = known.sharp_rbm(60, 3, 4, 1)
    estimate = model.estimate_log_z(method=AIS(steps=1000))
    assert 32 < estimate.details["chains"] < 96 and known.is_right(estimate, truth, 0.2)


def test_the_mean_over_cases_has_no_bias_from_their_logarithms():
    spins, count = RBM(12, 8, scale=0.3, seed=0)._model.spins, 400
    fields = spins.fields + np.random.default_rng(0).normal(0, 1e-6, (count, spins.size))
    system = System(spins, np.ones(spins.size, bool), count)
    values = AIS(steps=3, chains=8).prepare(system).log_z(fields).values
    noise = values.std() / math.sqrt(count)
    # Without the correction, the mean would be low by half the variance: over three errors here.
    assert values.var() / 2 > 3 * noise
    assert abs(values.mean() - RBM(12, 8, scale=0.3, seed=0).log_z()) < 2 * noise


@pytest.mark.parametrize("method", [AIS(steps=300, chains=32), Auto(seconds=2, tol=0.05)], ids=repr)
def test_rows_with_no_exact_route(method, monkeypatch):
    model = DBM([6, 14, 10], scale=0.3, seed=0)
    rows = np.random.default_rng(0).choice([-1, 1], (12, 6))
    exact = model.log_prob(rows)
    monkeypatch.setattr(choice, "_exact_route_for_cases", lambda *_: None)
    monkeypatch.setattr(choice, "can_contract", lambda *_: False)
    estimate = model.estimate_log_likelihood(rows, method=method)
    assert known.is_right(estimate, exact.mean(), 0.1)
    found = model.log_prob(rows, method=method)
    assert 0 < np.abs(found - exact).max() < 0.15
    if isinstance(method, AIS):
        np.testing.assert_allclose(model.log_prob(rows[::-1], method=method)[::-1], found)
