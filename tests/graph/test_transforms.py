import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bmnet import DBM, RBM, BmnetError, BoltzmannMachine
from tests import oracle, zoo


@given(zoo.layer_graphs(), st.sampled_from([-1.5, 0, 0.3, 2]))
def test_beta_scales_every_log_weight(graph, beta):
    scaled = BoltzmannMachine(graph).with_beta(beta)
    assert_allclose(oracle.table(scaled.graph)[1], beta * oracle.table(graph)[1], atol=1e-12)


@given(zoo.layer_graphs(), st.sampled_from(zoo.UNITS))
def test_corresponding_states_keep_their_weights_in_other_units(graph, units):
    changed = BoltzmannMachine(graph).with_units(units).graph
    assert changed.graph["units"] == units
    states, expected = oracle.table(graph)
    low = oracle.values(changed).min()
    recoded = {name: np.where(values == 1, 1, low) for name, values in states.items()}
    assert_allclose(oracle.log_weight(changed, recoded), expected, atol=1e-12)
    assert oracle.log_z(changed) == pytest.approx(oracle.log_z(graph), abs=1e-12)


def test_transforms_keep_the_class_and_the_sparse_pattern():
    for model in (RBM(3, 2), DBM([3, 2, 2])):
        assert type(model.with_beta(2).with_units("binary").condition({})) is type(model)
    model = BoltzmannMachine(zoo.layer_graph("sparse lateral"))
    changed = model.with_beta(0).with_units("binary")
    before, after = (each.graph.edges["v", "v"]["weights"] for each in (model, changed))
    assert_array_equal(after.indices, before.indices)


@given(zoo.layer_graphs())
def test_the_two_values_of_a_unit_share_out_z(graph):
    model, name = BoltzmannMachine(graph), list(graph)[-1]
    states, log_weights = oracle.table(graph)
    for value in np.unique(states[name][:, 0]):
        clamps = np.full(graph.nodes[name]["size"], np.nan)
        clamps[0] = value
        agreeing = np.exp(log_weights[states[name][:, 0] == value]).sum()
        assert model.condition({name: clamps}).log_z() == pytest.approx(np.log(agreeing), abs=1e-10)


def test_a_second_condition_adds_to_the_first():
    first = RBM(3, 2, seed=0).condition({"v": [1, np.nan, np.nan]})
    second = first.condition({"v": [np.nan, -1, None], "h1": [1, np.nan]})
    assert_array_equal(second.graph.nodes["v"]["clamped"], [1, -1, np.nan])
    assert_array_equal(second.graph.nodes["h1"]["clamped"], [1, np.nan])
    assert_array_equal(first.graph.nodes["v"]["clamped"], [1, np.nan, np.nan])
    assert first.condition({"v": [1, np.nan, np.nan]}).log_z() == first.log_z()


@pytest.mark.parametrize(
    ("change", "pattern"),
    [
        (lambda m: m.condition({"v": [-1, 1, 1]}), "Conflict: unit 0 of layer 'v'"),
        (lambda m: m.condition({"h": [1, 1]}), r"no layer 'h'.*\['v', 'h1'\]"),
        (lambda m: m.condition({"h1": [1]}), r"\(1,\).*\(2,\)"),
        (lambda m: m.condition({"h1": [0, 1]}), "with_units"),
        (lambda m: m.condition([1, 1, 1]), "dict"),
        (lambda m: m.with_beta(np.nan), "beta must be a finite real"),
        (lambda m: m.with_beta(1j), "beta must be a finite real"),
        (lambda m: m.with_units("01"), "spin.*binary"),
    ],
)
def test_refusals(change, pattern):
    with pytest.raises(BmnetError, match=pattern):
        change(RBM(3, 2, seed=0).condition({"v": [1, np.nan, np.nan]}))
