import copy
import pickle

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bmnet import AIS, DBM, RBM, AccuracyWarning, BoltzmannMachine, Boundary, Wavefunction
from tests import oracle, zoo


@pytest.mark.parametrize("kind", ["clamped", "sparse"])
def test_a_model_copies_its_inputs(kind):
    graph = zoo.layer_graph(kind)
    model, expected = BoltzmannMachine(graph), oracle.log_z(graph)
    graph.nodes["v"]["bias"] += 1
    graph.nodes["v"].get("clamped", np.zeros(1))[:] = 1
    graph.edges["v", "h1"]["weights"] *= 2
    graph.graph["offset"] = 9
    assert model.log_z() == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["clamped", "sparse"])
def test_no_edit_of_the_graph_reaches_the_model(kind):
    graph = zoo.layer_graph(kind)
    model = BoltzmannMachine(graph)
    view = model.graph
    with pytest.raises(nx.NetworkXError, match="Frozen"):
        view.add_node("more")
    with pytest.raises(ValueError, match="read-only"):
        view.nodes["v"]["bias"][0] = 1
    with pytest.raises(ValueError, match="WRITEABLE"):
        view.nodes["v"]["bias"].flags.writeable = True
    with pytest.raises(ValueError, match="read-only"):
        view.edges["v", "h1"]["weights"] *= 2
    view.graph["offset"] = 9
    view.nodes["v"]["bias"] = np.ones(5)
    view.edges["v", "h1"]["weights"] = np.ones((5, 5))
    assert model.log_z() == pytest.approx(oracle.log_z(graph))


def test_an_edited_copy_of_the_graph_makes_a_new_model():
    model = RBM(3, 2, seed=0)
    graph = model.graph.copy()
    graph.graph["offset"] = 2
    assert BoltzmannMachine(graph).log_z() == pytest.approx(model.log_z() + 2)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize(
    "model",
    [
        RBM(3, 2, seed=0).condition({"v": [1, np.nan, -1]}),
        DBM([3, 2, 2], units="binary", seed=0),
        BoltzmannMachine(zoo.layer_graph("sparse lateral")),
        Wavefunction(zoo.complex_graph("skip")),
    ],
    ids=repr,
)
def test_copies_are_whole_and_read_only(model, clone):
    twin = clone(model)
    assert type(twin) is type(model)
    assert_array_equal(oracle.table(twin.graph)[1], oracle.table(model.graph)[1])
    assert not twin.graph.nodes["v"]["bias"].flags.writeable


def test_the_last_estimate_is_remembered_for_its_method_and_model_only():
    model = RBM(10, 10, seed=0)
    first = model.estimate_log_z(2)
    first.details["max_bond"] = "edited"
    again = model.estimate_log_z(method=Boundary(2))
    assert (again.seconds, again.details["max_bond"]) == (first.seconds, 2)
    assert model.estimate_log_z(3).value != first.value
    assert model.with_beta(2).estimate_log_z(3).value > first.value + 1


def test_a_bare_number_warns_at_the_callers_line():
    with pytest.warns(AccuracyWarning, match="ln Z = .*steps") as caught:
        RBM(12, 12, scale=2, seed=0).log_z(method=AIS(steps=1, chains=4))
    assert caught[0].filename == __file__


def test_a_deep_model_prints_on_one_line():
    assert repr(DBM([2] * 30)) == "<DBM v=2 h1=2 h2=2 h3=2 … h28=2 h29=2, spin units>"
