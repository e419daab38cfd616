import warnings

import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given, settings
from numpy.testing import assert_allclose

from bmnet import DBM, RBM, AccuracyWarning, BmnetError, BoltzmannMachine
from tests import oracle, zoo


@pytest.mark.parametrize("units", zoo.UNITS)
@pytest.mark.parametrize("kind", zoo.KINDS)
def test_the_mps_is_the_unnormalised_distribution(kind, units):
    graph = zoo.layer_graph(kind, units)
    mps, expected = BoltzmannMachine(graph).to_mps(), oracle.visible_weights(graph)
    assert isinstance(mps, qtn.MatrixProductState)
    assert_allclose(
        np.ravel(mps.to_dense(optimize="greedy")), expected, atol=1e-10 * expected.max()
    )


@settings(max_examples=25)
@given(zoo.layer_graphs())
def test_entropies_against_brute_force(graph):
    expected = oracle.entropies(oracle.visible_weights(graph))
    assert_allclose(BoltzmannMachine(graph).entanglement_entropy(), expected, atol=1e-9)


@pytest.mark.parametrize("sizes", [[1], [1, 1], [1, 3, 2], [2, 1]])
def test_the_shortest_states(sizes):
    model = DBM(sizes, seed=0)
    assert_allclose(np.ravel(model.to_mps().to_dense()), oracle.visible_weights(model.graph))
    assert model.entanglement_entropy().shape == (sizes[0] - 1,)


def test_every_unit_clamped_is_a_product_state():
    model = RBM(3, 1, seed=0).condition({"v": [1, -1, -1], "h1": [1]})
    assert_allclose(np.ravel(model.to_mps().to_dense()), oracle.visible_weights(model.graph))
    assert_allclose(model.entanglement_entropy(), 0, atol=1e-12)


@pytest.mark.parametrize("offset", [-1e5, 300, 1e5])
def test_a_large_scale_goes_to_the_exponent(offset):
    graph = zoo.layer_graph("rbm")
    expected = oracle.visible_weights(graph)
    graph.graph["offset"] += offset
    mps = BoltzmannMachine(graph).to_mps()
    scale, mps.exponent = np.exp(mps.exponent * np.log(10) - offset), 0.0
    assert_allclose(scale * np.ravel(mps.to_dense()), expected, atol=1e-9 * expected.max())


@pytest.mark.parametrize("sizes", [[12, 1, 6, 6], [12, 2, 5, 5, 5], [12, 3, 4, 4]])
def test_the_first_hidden_layer_bounds_the_entanglement(sizes):
    model = DBM(sizes, scale=0.4, seed=0)
    assert 0 < model.entanglement_entropy().max() <= sizes[1] * np.log(2)
    assert model.to_mps().max_bond() <= 2 ** sizes[1]


def test_the_area_law_is_tight():
    # Each hidden unit locks a pair of visible ones together, and the pairs are nested.
    weights = 15 * np.vstack([np.eye(3), np.eye(3)[::-1]])
    model = RBM.from_arrays(weights, np.zeros(6), np.zeros(3), units="spin")
    assert_allclose(model.entanglement_entropy(), np.log(2) * np.array([1, 2, 3, 2, 1]))


@pytest.mark.parametrize("query", ["to_mps", "entanglement_entropy"])
def test_a_truncation_that_matters_warns(query):
    weights = 3 * np.vstack([np.eye(3), np.eye(3)[::-1]])
    model = RBM.from_arrays(weights, np.zeros(6), np.zeros(3), units="spin")
    with pytest.warns(AccuracyWarning, match="max_bond=4.*Raise max_bond"):
        getattr(model, query)(4)


def right_or_flagged(graph, max_bond):
    log_weights = oracle.table(graph)[1]
    shifted = graph.copy()
    shifted.graph["offset"] -= log_weights.max()
    expected = oracle.visible_weights(shifted)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        mps = BoltzmannMachine(shifted).to_mps(max_bond)
    assert mps.max_bond() <= max_bond
    if not caught:
        found = np.ravel(mps.to_dense(optimize="greedy"))
        assert np.sum((found - expected) ** 2) < 1e-2 * np.sum(expected**2)
    return not caught


@settings(max_examples=25)
@given(zoo.layer_graphs(scales=(0.5, 2, 10, 50)))
def test_truncated_or_stiff_states_are_right_or_flagged(graph):
    right_or_flagged(graph, 2)
    right_or_flagged(graph, 64)


def with_costly_bystanders(graph):
    """Add hidden layers that only double Z for each unit, but put exact amplitudes out of reach."""
    graph = graph.copy()
    graph.add_nodes_from("ab", size=40)
    graph.add_edge("a", "b", weights=np.full((40, 40), 1e-9))
    return graph


@pytest.mark.parametrize("extend", [lambda graph: graph, with_costly_bystanders])
def test_a_mode_that_both_sweeps_drop_is_noticed(extend):
    model = BoltzmannMachine(extend(zoo.layer_graph("chain", seed=115, scale=50)))
    with pytest.warns(AccuracyWarning, match="max_bond=4"):
        model.to_mps(4)


def test_lower_bounds_on_amplitudes_raise_no_false_alarm():
    graph = zoo.layer_graph("rbm", scale=3)
    found = BoltzmannMachine(with_costly_bystanders(graph)).entanglement_entropy()
    assert_allclose(found, oracle.entropies(oracle.visible_weights(graph)), atol=1e-9)


def test_a_harmless_truncation_is_silent():
    assert right_or_flagged(RBM(10, 5, scale=0.15, seed=0).graph, 8)


@pytest.mark.parametrize("max_bond", [0, 2.5, None])
def test_bad_bond_sizes(max_bond):
    with pytest.raises(BmnetError, match="max_bond must be an integer"):
        RBM(3, 2).to_mps(max_bond)
