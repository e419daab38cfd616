import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from bmnet.network.geometry import smooth_axes


@pytest.mark.parametrize("seed", range(8))
def test_both_axes_of_a_lattice_with_diagonals_are_found_in_any_order_of_units(seed):
    graph = nx.strong_product(nx.path_graph(20), nx.path_graph(20))
    places = np.random.default_rng(seed).permutation(list(graph))
    adjacency = sparse.csr_array(nx.to_numpy_array(graph, list(map(tuple, places))))
    likeness = np.abs(np.corrcoef([*smooth_axes(adjacency)[0], *places.T])[:2, 2:])
    assert likeness.max(axis=0).min() > 0.98
