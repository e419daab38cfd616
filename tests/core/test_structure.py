import networkx as nx
from hypothesis import given
from hypothesis import strategies as st

from tests import known


@given(
    st.integers(1, 14), st.integers(1, 14), st.sampled_from([0.1, 0.2, 0.5]), st.integers(0, 999)
)
def test_the_independent_set_of_a_bipartite_graph_is_a_largest_one(left, right, density, seed):
    graph = nx.bipartite.random_graph(left, right, density, seed)
    nx.set_edge_attributes(graph, 1.0, "weight")
    spins = known.shuffled(graph, seed)._model.spins
    chosen = spins.structure.independent
    assert not spins.pairs_within(chosen).any()
    assert chosen.sum() == len(graph) - len(nx.max_weight_matching(graph))
