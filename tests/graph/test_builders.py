import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.special import logsumexp

from bmnet import DBM, RBM, BmnetError, BoltzmannMachine
from tests import oracle


@pytest.mark.parametrize(("scale", "deviation"), [(None, 1 / 3), (0.7, 0.7)])
def test_a_chain_draws_all_weights_and_then_all_biases(scale, deviation):
    graph = DBM([4, 3, 2], scale=scale, seed=5).graph
    rng = np.random.default_rng(5)
    for edge, shape in [(("v", "h1"), (4, 3)), (("h1", "h2"), (3, 2))]:
        assert_array_equal(graph.edges[edge]["weights"], rng.normal(0, deviation, shape))
    for name, size in [("v", 4), ("h1", 3), ("h2", 2)]:
        assert_array_equal(graph.nodes[name]["bias"], rng.normal(0, deviation, size))
    assert graph.graph == {"units": "spin", "offset": 0}
    assert dict(graph.nodes(data="visible")) == {"v": True, "h1": False, "h2": False}


def test_an_rbm_is_a_chain_of_two():
    rbm, dbm = RBM(4, 3, units="binary", seed=1), DBM([4, 3], units="binary", seed=1)
    assert_array_equal(oracle.table(rbm.graph)[1], oracle.table(dbm.graph)[1])


def test_seeds_may_be_generators_or_absent():
    def bias(seed):
        return RBM(4, 3, seed=seed).graph.nodes["v"]["bias"]

    assert_array_equal(bias(np.random.default_rng(3)), bias(3))
    assert (bias(None) != bias(None)).all()


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_random_parameters_follow_the_order_of_any_graph(kind):
    shape = kind()
    shape.add_nodes_from(
        [("z", {"size": 2, "visible": True}), (7, {"size": 3}), ("a", {"size": 4})]
    )
    shape.add_edges_from([("z", "a"), ("z", 7), ("a", "a")])
    graph = BoltzmannMachine.random(shape, units="binary", scale=2, seed=0).graph
    rng = np.random.default_rng(0)
    assert_array_equal(graph.edges["z", "a"]["weights"], rng.normal(0, 2, (2, 4)))
    assert_array_equal(graph.edges["z", 7]["weights"], rng.normal(0, 2, (2, 3)))
    upper = np.triu(rng.normal(0, 2, (4, 4)), 1)
    assert_array_equal(graph.edges["a", "a"]["weights"], upper + upper.T)
    for name, size in shape.nodes(data="size"):
        assert_array_equal(graph.nodes[name]["bias"], rng.normal(0, 2, size))
    assert graph.nodes["z"]["visible"]
    assert "bias" not in shape.nodes["z"]


def test_square_arrays_keep_their_orientation():
    rng = np.random.default_rng(0)
    (first, second), (a, b, c) = rng.normal(size=(2, 3, 3)), rng.normal(size=(3, 3))
    graph = DBM.from_arrays([first, second], [a, b, c], units="binary").graph
    states, found = oracle.table(graph)
    v, h, g = states.values()
    expected = v @ a + h @ b + g @ c + ((v @ first) * h).sum(1) + ((h @ second) * g).sum(1)
    assert found == pytest.approx(expected)
    rbm = RBM.from_arrays(first, a, b, units="binary")
    assert rbm.log_z() == pytest.approx(
        logsumexp(v @ a + np.logaddexp(0, b + v @ first).sum(1)) - np.log(64)
    )


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
@pytest.mark.parametrize("units", ["spin", "binary"])
def test_from_units_keeps_names_and_counts_each_edge_once(kind, units):
    graph = kind(offset=0.25)
    graph.add_nodes_from([("b", {"bias": 0.3}), ("a", {"bias": -1}), "c", "alone"])
    graph.add_weighted_edges_from([("a", "b", 0.7), ("a", "c", -0.4), ("b", "c", 0.0)])
    model = BoltzmannMachine.from_units(graph, units=units)
    assert model.graph.nodes["v"]["labels"] == ("b", "a", "c", "alone")
    lateral = model.graph.edges["v", "v"]["weights"]
    assert sparse.issparse(lateral) and lateral.nnz == 6
    states = oracle.all_states(model.graph, 4)
    b, a, c, _ = states.T
    logs = 0.25 + 0.3 * b - a + 0.7 * a * b - 0.4 * a * c
    assert model.log_z() == pytest.approx(logsumexp(logs))
    assert model.log_prob(states) == pytest.approx(logs - logsumexp(logs))


def test_from_units_without_edges():
    model = BoltzmannMachine.from_units(nx.empty_graph(3), units="spin")
    assert model.log_z() == pytest.approx(3 * np.log(2))


@pytest.mark.parametrize(
    ("graph", "pattern"),
    [
        (nx.Graph([(0, 0, {"weight": 1})]), "coupled to itself"),
        (nx.Graph([(0, 1)]), "no 'weight'"),
        (nx.DiGraph([(0, 1, {"weight": 1}), (1, 0, {"weight": 1})]), "both directions"),
        (nx.Graph([(0, 1, {"weight": [1, 2]})]), "one number"),
        (nx.Graph([(0, 1, {"weight": np.nan})]), "finite"),
        (nx.Graph([(0, 1, {"weight": 1})], units="binary"), "contradicts"),
        (nx.MultiGraph([(0, 1)]), "parallel edges"),
        (nx.Graph(), "no nodes"),
    ],
)
def test_bad_graphs_of_units(graph, pattern):
    with pytest.raises(BmnetError, match=pattern):
        BoltzmannMachine.from_units(graph, units="spin")


@pytest.mark.parametrize(
    ("name", "remedy"), [("biases", "call it 'bias'"), ("clamped", "condition")]
)
def test_from_units_does_not_ignore_what_was_meant_to_count(name, remedy):
    graph = nx.empty_graph(2)
    graph.nodes[1][name] = 1.0
    with pytest.raises(BmnetError, match=f"Unit 1.*'{name}'.*{remedy}"):
        BoltzmannMachine.from_units(graph, units="spin")


@pytest.mark.parametrize(
    ("build", "pattern"),
    [
        (lambda: DBM(5), "list of layer sizes"),
        (lambda: DBM("55"), "list of layer sizes"),
        (lambda: DBM([]), "at least one unit"),
        (lambda: RBM(3, 0), "layer 'h1'.*at least 1"),
        (lambda: RBM(2.5, 3), "layer 'v'.*integer"),
        (lambda: RBM(10**6, 10**6), "limit"),
        (lambda: RBM(3, 2, scale=-1), "scale"),
        (lambda: RBM(3, 2, seed=-1), "seed"),
        (lambda: RBM(3, 2, units="ising"), "spin.*binary"),
        (lambda: DBM.from_arrays([[[1]]], [[0]], units="spin"), "needs 2 bias vectors"),
        (lambda: RBM.from_arrays([[1]], None, [0], units="spin"), "Pass zeros"),
        (lambda: RBM.from_arrays([[1], [1, 2]], [0, 0], [0], units="spin"), "rectangular"),
        (lambda: RBM.from_arrays([["a"]], [0], [0], units="spin"), "must hold numbers"),
    ],
)
def test_bad_arguments(build, pattern):
    with pytest.raises(BmnetError, match=pattern):
        build()


def test_outside_parameters_need_units():
    with pytest.raises(TypeError, match="units"):
        RBM.from_arrays([[1]], [0], [0])
