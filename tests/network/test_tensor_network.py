import networkx as nx
import numpy as np
import pytest
import quimb.tensor as qtn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bmnet import DBM, RBM, AccuracyWarning, BmnetError, BoltzmannMachine, Boundary
from tests import oracle, zoo


def log_value(network):
    mantissa, exponent = network.contract(optimize="greedy", strip_exponent=True)
    return np.log(mantissa) + exponent * np.log(10)


def open_vector(network, count):
    legs = [f"k{i}" for i in range(count)]
    assert sorted(network.outer_inds()) == sorted(legs)
    return network.contract(output_inds=legs, optimize="greedy").data.ravel()


@given(zoo.layer_graphs(), st.booleans())
def test_quimb_contracts_it_to_z(graph, precondition):
    network = BoltzmannMachine(graph).to_tensor_network(precondition=precondition)
    assert isinstance(network, qtn.TensorNetwork2D)
    assert network.num_tensors == network.Lx * network.Ly
    assert np.log(network.contract(optimize="greedy")) == pytest.approx(
        oracle.log_z(graph), abs=1e-10
    )


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("kind", zoo.KINDS)
def test_quimbs_boundary_contraction_gives_z(kind, precondition):
    graph = zoo.layer_graph(kind, "binary")
    network = BoltzmannMachine(graph).to_tensor_network(precondition=precondition)
    value = network.contract_boundary(
        max_bond=64, cutoff=0.0, final_contract_opts={"optimize": "greedy"}
    )
    assert np.log(value) == pytest.approx(oracle.log_z(graph), abs=1e-10)


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("units", zoo.UNITS)
@pytest.mark.parametrize("kind", zoo.KINDS)
def test_open_legs_hold_the_visible_weights(kind, units, precondition):
    graph = zoo.layer_graph(kind, units, seed=1)
    network = BoltzmannMachine(graph).to_tensor_network(
        open_visible=True, precondition=precondition
    )
    expected = oracle.visible_weights(graph)
    assert_allclose(open_vector(network, int(np.log2(len(expected)))), expected, rtol=1e-10)


@pytest.mark.parametrize("sizes", [[1], [4], [1, 1], [5, 1], [1, 5], [1, 1, 1, 1]])
def test_grids_of_one_row_or_column(sizes):
    model = DBM(sizes, seed=0)
    network = model.to_tensor_network()
    assert network.contract_boundary(max_bond=4) == pytest.approx(np.exp(oracle.log_z(model.graph)))
    found = open_vector(model.to_tensor_network(open_visible=True), sizes[0])
    assert_allclose(found, oracle.visible_weights(model.graph))


def test_a_model_with_every_unit_clamped():
    model = RBM(2, 1, scale=1, seed=0).condition({"v": [1, -1], "h1": [-1]})
    assert model.to_tensor_network().contract() == pytest.approx(np.exp(oracle.log_z(model.graph)))
    found = open_vector(model.to_tensor_network(open_visible=True), 2)
    assert_allclose(found, oracle.visible_weights(model.graph))


@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize(
    ("scale", "offset"), [(0.5, 1e5), (0.5, -1e5), (0.5, 650), (10, 0), (50, 0)]
)
def test_the_exponent_carries_the_scale(scale, offset, precondition):
    graph = zoo.layer_graph("rbm", scale=scale)
    graph.graph["offset"] = offset
    network = BoltzmannMachine(graph).to_tensor_network(precondition=precondition)
    expected = oracle.log_z(graph)
    assert log_value(network) == pytest.approx(expected, abs=1e-9)
    if abs(expected) < 700:
        assert np.log(network.contract(optimize="greedy")) == pytest.approx(expected, abs=1e-9)


def test_an_rbm_is_the_papers_grid_in_the_users_order():
    weights = np.random.default_rng(0).normal(size=(5, 4))
    network = RBM.from_arrays(weights, np.zeros(5), np.zeros(4), units="spin").to_tensor_network()
    for x, y in np.ndindex(5, 4):
        tags = {f"I{x},{y}", f"X{x}", f"Y{y}", "layer:v", "layer:h1", f"unit:v:{x}", f"unit:h1:{y}"}
        assert set(network[x, y].tags) == tags
    site = network[2, 1]
    bonds = [network.bond((2, 1), other) for other in [(1, 1), (3, 1), (2, 0), (2, 2)]]
    crossing = np.exp(weights[2, 1] * np.array([[1, -1], [-1, 1]]))
    expected = np.einsum("ud,lr,ul->udlr", np.eye(2), np.eye(2), crossing)
    assert_allclose(site.transpose(*bonds).data, expected)


@given(zoo.layer_graphs(), st.booleans())
def test_tags_follow_the_wires(graph, precondition):
    model = BoltzmannMachine(graph)
    network = model.to_tensor_network(open_visible=True, precondition=precondition)
    wires, legs = {}, iter(range(100))
    for name, layer in graph.nodes(data=True):
        for unit in range(layer["size"]):
            if layer["visible"]:
                (holder,) = network.ind_map[f"k{next(legs)}"]
                assert holder in network.tag_map[f"unit:{name}:{unit}"]
            if "clamped" not in layer or np.isnan(layer["clamped"][unit]):
                wires[name, unit] = set(network.tag_map[f"unit:{name}:{unit}"])
                assert wires[name, unit] <= set(network.tag_map[f"layer:{name}"])
    for u, v, weights in graph.edges(data="weights"):
        for i, j in zip(*weights.nonzero(), strict=True):
            if (u, i) in wires and (v, j) in wires:
                assert wires[u, i] & wires[v, j]


@pytest.mark.parametrize("precondition", [False, True])
def test_a_chain_folds_to_a_constant_width(precondition):
    for depth in (4, 5, 8, 21):
        network = DBM([4] * depth, seed=0).to_tensor_network(precondition=precondition)
        assert network.Ly <= 8
        assert network.Lx <= 4 * (depth + 1) // 2


def test_a_sparse_ring_is_narrow():
    ring = nx.cycle_graph(101)
    nx.set_edge_attributes(ring, 0.5, "weight")
    network = BoltzmannMachine.from_units(ring, units="spin").to_tensor_network()
    assert network.Ly <= 4
    assert log_value(network) == pytest.approx(101 * np.log(2 * np.cosh(0.5)))


@pytest.mark.parametrize("engine", ["quimb", "compiled"])
@pytest.mark.parametrize("max_bond", [2, 4])
def test_the_published_algorithm_is_quimbs_truncation_of_this_network(max_bond, engine):
    model = RBM(10, 8, scale=0.4, seed=0)
    network = model.to_tensor_network()
    options = {"max_bond": max_bond, "cutoff": 0.0}
    network.contract_boundary_from_xmin_((0, 4), **options)
    network.contract_boundary_from_xmax_((5, 9), **options)
    found = model.estimate_log_z(method=Boundary(max_bond, engine=engine, precondition=False)).value
    truncation = abs(found - model.log_z())
    assert truncation > 1e-3
    assert found == pytest.approx(log_value(network), abs=1e-9)


def test_preconditioning_rescues_the_truncation_of_a_biased_model():
    rng = np.random.default_rng(0)
    weights = rng.normal(0, 1, (60, 8))
    model = RBM.from_arrays(weights, rng.normal(-3, 1, 60), -weights.sum(0) / 8, units="binary")
    errors = []
    for precondition in (False, True):
        network = model.to_tensor_network(precondition=precondition)
        network.contract_boundary_from_xmin_((0, 29), max_bond=4, cutoff=0.0)
        network.contract_boundary_from_xmax_((30, 59), max_bond=4, cutoff=0.0)
        errors.append(abs(log_value(network) - model.log_z()))
    assert errors[1] < errors[0] / 10


def test_a_network_that_would_underflow_asks_for_preconditioning():
    # As spins, these hidden units have biases of 500, which the visible units undo.
    model = RBM.from_arrays(np.full((100, 2), 20), np.full(100, -60), [0, 0], units="binary")
    with pytest.warns(AccuracyWarning, match="precondition=True"):
        model.to_tensor_network()
    assert log_value(model.to_tensor_network(precondition=True)) == pytest.approx(np.log(4))


def test_large_biases_alone_need_no_preconditioning():
    graph = zoo.layer_graph("rbm")
    graph.nodes["h1"]["bias"] = 800 * np.sign(graph.nodes["h1"]["bias"])
    network = BoltzmannMachine(graph).to_tensor_network()
    assert log_value(network) == pytest.approx(oracle.log_z(graph), abs=1e-9)


def test_two_networks_share_only_their_open_legs():
    model = RBM(3, 3, seed=0)
    pair = model.to_tensor_network(open_visible=True) & model.to_tensor_network(open_visible=True)
    assert pair.contract() == pytest.approx((oracle.visible_weights(model.graph) ** 2).sum())


def test_open_legs_need_a_visible_layer():
    graph = zoo.layer_graph("rbm")
    graph.nodes["v"]["visible"] = False
    with pytest.raises(BmnetError, match="visible=True"):
        BoltzmannMachine(graph).to_tensor_network(open_visible=True)
