"""Disconnected parts are solved apart."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmnet import (
    AIS,
    RBM,
    AccuracyWarning,
    Auto,
    BoltzmannMachine,
    Boundary,
    ImportanceSampling,
    Wavefunction,
)
from tests import known

METHODS = [Boundary(8, engine="compiled"), ImportanceSampling(8), AIS(steps=300, chains=256)]


def joined(*models):
    graph = nx.union_all(
        [model.graph for model in models], rename=[f"{i}" for i in range(len(models))]
    )
    graph.graph.update(units="spin", offset=0.7)
    return BoltzmannMachine(graph)


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_every_query_on_large_and_small_parts(method):
    parts = RBM(12, 11, seed=0), RBM(2, 2, seed=1), RBM(3, 1, scale=0), RBM(14, 9, seed=2)
    model, truth = joined(*parts), 0.7 + sum(map(known.chain_log_z, parts))
    estimate = model.estimate_log_z(method=method)
    assert estimate.method == method.name and known.is_right(estimate, truth, 0.05)
    assert truth - 3 < estimate.details["lower_bound"] < truth + 0.05
    exact, found = model.marginals(method="exact"), model.marginals(method=method)
    drawn = model.sample(1000, method=method, seed=0)
    for name, means in exact.means.items():
        assert_allclose(found.means[name], means, atol=4 * found.error)
        assert_allclose(drawn[name].mean(axis=0), means, atol=0.15)
    for edge, products in exact.correlations.items():
        assert_allclose(found.correlations[edge], products, atol=4 * found.error)


@pytest.mark.parametrize("method", [Boundary(2, engine="compiled"), AIS(steps=100)], ids=repr)
def test_an_idle_part_hides_no_doubt(method):
    glass = known.lattice_glass(12, 5, seed=0)[0]
    alone, together = (
        m.estimate_log_z(method=method) for m in (glass, joined(glass, RBM(40, 40, scale=1e-9)))
    )
    assert not alone.reliable and together.details["reasons"] == alone.details["reasons"]


def test_auto_takes_the_best_route_for_each_part():
    (lattice, first), (wide, second) = (
        known.planar_glass("square", 36, 1),
        known.solved(RBM(300, 12, seed=0)),
    )
    estimate = joined(wide, lattice).estimate_log_z(method=Auto(seconds=20))
    assert known.is_right(estimate, first + second + 0.7, 1e-3)


def test_data_reach_the_part_that_they_speak_of():
    model = joined(RBM(12, 11, seed=0), RBM(14, 9, seed=2))
    estimate = model.estimate_log_z(method=AIS(steps=300, data=np.ones((2, 26))))
    assert "data" in estimate.details["other_starts"]


def test_idle_spins_take_no_time_from_auto():
    wide, truth = known.solved(RBM(40, 18, seed=0))
    estimate = joined(wide, RBM(5000, 1, scale=0)).estimate_log_z(method=Auto(seconds=2))
    assert (estimate.value, estimate.error) == pytest.approx((truth + 0.7 + 5001 * np.log(2), 0))


def test_auto_reports_every_part_and_its_own_options():
    model = joined(RBM(40, 40, scale=0.02, seed=0), RBM(300, 8, seed=0))
    estimate = model.estimate_log_z(method=Auto(tol=0.01, seconds=30))
    assert estimate.error > 0 and estimate.method in ("boundary", "importance", "ais")
    assert {"enumerate", estimate.method} <= {run["method"] for run in estimate.details["tried"]}
    assert (estimate.details["tol"], estimate.details["seconds_allowed"]) == (0.01, 30)


def test_phases_that_cancel_in_an_exact_part_are_noticed():
    graph = RBM(12, 10, seed=0).graph.copy()
    graph.add_node("a", size=2, bias=[0.5j * np.pi, 0])
    graph.add_node("b", size=2)
    graph.add_edge("a", "b", weights=[[0.3, 0.7], [0.2, 0.4]])
    with pytest.warns(AccuracyWarning, match="phases cancel"):
        Wavefunction(graph).log_norm_squared(method=Boundary(32, engine="compiled"))
