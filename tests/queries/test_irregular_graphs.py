"""Graphs that follow no plan: a visible layer last, whole layers clamped, no edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmnet import BoltzmannMachine
from tests import oracle, zoo
from tests.queries.helpers import EXACT, worst_difference


@pytest.mark.parametrize("seed", range(30))
def test_every_query(seed):
    graph = zoo.irregular_graph(seed)
    model, method = BoltzmannMachine(graph), list(EXACT.values())[seed % len(EXACT)]
    data = zoo.data_rows(graph, 3, seed, missing=0.2)
    assert_allclose(model.log_prob(data, method=method), oracle.log_prob(graph, data), atol=1e-9)
    assert worst_difference(model.marginals(method=method), graph) < 1e-9
    means = oracle.marginals(graph)[0]
    for name, drawn in model.sample(500, method=method, seed=0).items():
        assert_allclose(drawn.mean(axis=0), means[name], atol=4.5 / np.sqrt(500))
    weights, legs = oracle.visible_weights(graph), [f"k{i}" for i in range(data.shape[1])]
    for network in (model.to_mps(), model.to_tensor_network(open_visible=True)):
        found = network.contract(output_inds=legs, optimize="greedy").data.ravel()
        assert_allclose(found, weights, atol=1e-10 * weights.max())
