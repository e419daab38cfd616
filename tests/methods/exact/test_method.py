"""Exact and Enumerate."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given

from bmnet import DBM, RBM, BmnetError, BoltzmannMachine, Exact
from tests import known, oracle, zoo

pytestmark = pytest.mark.parametrize("method", ["exact", "enumerate"])


@given(graph=zoo.layer_graphs(scales=(0.1, 1.0, 50.0, 800.0)))
def test_agrees_with_brute_force_at_any_strength(method, graph):
    estimate = BoltzmannMachine(graph).estimate_log_z(method=method)
    assert estimate.value == pytest.approx(oracle.log_z(graph), rel=1e-12, abs=1e-10)
    assert (estimate.error, estimate.reliable, estimate.method) == (0, True, method)


@pytest.mark.parametrize("scale", [0.1, 3, 50])
@pytest.mark.parametrize("sizes", [[301, 13], [30, 9, 10, 8]])
def test_agrees_with_transfer_matrices(method, sizes, scale):
    model = DBM(sizes, scale=scale, seed=1)
    assert model.log_z(method=method) == pytest.approx(known.chain_log_z(model), rel=1e-12)


def test_lattice(method):
    model, truth = known.lattice_glass(12 if method == "exact" else 6, 4.0, seed=2)
    assert model.log_z(method=method) == pytest.approx(truth, rel=1e-12)


def test_out_of_reach_is_refused_with_its_cost(method):
    with pytest.raises(BmnetError, match=r"out of reach.*2\^.*years.*limit.*ais") as caught:
        RBM(784, 500, seed=0).log_z(method=method)
    assert isinstance(caught.value, ValueError)


def test_memory_stays_far_below_the_number_of_states(method):
    model, truth = known.two_group_rbm(24, 22, 0.1)
    RBM(3, 3).log_z(method=method)
    tracemalloc.start()
    value = model.log_z(method=Exact(max_bytes=2**24) if method == "exact" else method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == pytest.approx(truth, abs=1e-10)
    assert peak < 2**24


def test_clamps_shrink_the_work(method):
    model = DBM([100, 60, 8], scale=0.2, seed=3)
    visible = np.resize([1.0, -1.0, -1.0], 100)
    graph = model.graph
    rest = RBM.from_arrays(
        graph.edges["h1", "h2"]["weights"],
        graph.nodes["h1"]["bias"] + visible @ graph.edges["v", "h1"]["weights"],
        graph.nodes["h2"]["bias"],
        units="spin",
    )
    truth = known.chain_log_z(rest) + visible @ graph.nodes["v"]["bias"]
    assert model.condition({"v": visible}).log_z(method=method) == pytest.approx(truth, abs=1e-10)
