import numpy as np
import pytest
from hypothesis import given

from bmnet import BoltzmannMachine
from bmnet.diagnostics import clusters
from bmnet.diagnostics.modes import ModeFinder
from tests import known, oracle, zoo


def modes_of(model):
    spins = model._model.spins
    return ModeFinder(spins).find(spins, np.random.default_rng(0))


@given(graph=zoo.layer_graphs(scales=(0.1, 1.0, 30.0)).filter(lambda graph: graph.edges))
def test_the_bound_is_below_ln_z_and_near_it(graph):
    assert -1e-9 < oracle.log_z(graph) - modes_of(BoltzmannMachine(graph)).bound < 3


def test_the_ground_state_of_a_glass_is_found():
    model, truth = known.lattice_glass(10, 30.0, seed=1)
    assert modes_of(model).bound == pytest.approx(truth, abs=1)


def test_cluster_flips_keep_the_distribution():
    graph, rng = zoo.layer_graph("sparse lateral"), np.random.default_rng(0)
    states, log_weights = oracle.table(graph)
    p = np.exp(log_weights - oracle.log_z(graph))
    before = rng.choice(states["v"], 10_000, p=p).T
    after = before.copy()
    clusters.flip(
        BoltzmannMachine(graph)._model.spins, after, [np.arange(5), np.arange(3, 13)], rng
    )
    assert (after != before).mean() > 0.02
    np.testing.assert_allclose(after.mean(axis=1), p @ states["v"], atol=0.04)
