import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from bmnet import AIS, RBM, BoltzmannMachine
from bmnet.methods.ais import annealing, kernel
from bmnet.methods.ais.annealing import SEGMENTS, Annealer, Path, Walker
from tests import known, oracle, zoo

KINDS = ["chain", "odd cycle", "sparse lateral"]
EVEN = np.linspace(0, 1, SEGMENTS + 1)


def walked(spins, count, forward, back=()):
    walker = Walker(Annealer(spins), spins.fields, np.random.default_rng(0))
    return walker.run([walker.walk(count, forward, back)], "")[0]


@pytest.fixture(params=[0.0, 2.0], ids=["dense", "sparse"])
def both_layouts(request, monkeypatch):
    monkeypatch.setattr(annealing, "_DENSE_SHARE", request.param)


@pytest.mark.parametrize("kind", KINDS)
def test_steps_at_the_model_keep_its_distribution(kind, both_layouts):
    graph = zoo.layer_graph(kind, scale=0.4)
    spins = BoltzmannMachine(graph)._model.spins
    base = np.random.default_rng(0).normal(size=spins.size)
    drawn = walked(spins, 8192, forward=Path(base, np.ones(SEGMENTS + 1), 60)).states.astype(float)
    states, log_weights = oracle.table(graph)
    flat, p = np.hstack(list(states.values())), np.exp(log_weights - oracle.log_z(graph))
    np.testing.assert_allclose(drawn.mean(axis=0), p @ flat, atol=0.05)
    np.testing.assert_allclose(drawn.T @ drawn / len(drawn), flat.T * p @ flat, atol=0.05)


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_weights_from_two_starts_combine_without_bias_however_short_the_paths(kind, steps):
    graph = zoo.layer_graph(kind, scale=0.35)
    spins, count = BoltzmannMachine(graph)._model.spins, 40_000
    bases = np.random.default_rng(0).normal(0, 0.4, (2, spins.size))
    one, other = (Path(base, EVEN**2, steps) for base in bases)
    logs = np.r_[
        walked(spins, count, forward=one, back=(other,)).log_weights,
        walked(spins, count, forward=other, back=(one,)).log_weights,
    ]
    ratios = np.exp(spins.constant - logsumexp(-logs, 1, b=0.5) - oracle.log_z(graph))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 < 0.04


def test_annealing_back_is_the_time_reversal():
    """Two paths that meet are unbiased only if the second takes the classes in reverse order."""
    graph = nx.complete_graph(4)
    weights = dict(zip(graph.edges, [1, -1, 2, 2, 1, -1], strict=True))
    nx.set_edge_attributes(graph, weights, "weight")
    model, count = BoltzmannMachine.from_units(graph, units="spin"), 200_000
    path = Path(np.array([0.5, -0.9, 0.8, 0.2]), EVEN, 2)
    logs = walked(model._model.spins, count, forward=path, back=(path,)).log_weights
    ratios = np.exp(-logsumexp(-logs, 1, b=0.5) - oracle.log_z(model.graph))
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / count**0.5 < 0.02


def test_classes_wider_than_a_word_and_a_line():
    model = RBM(150, 13, scale=0.1, seed=0)
    assert known.is_right(model.estimate_log_z(method=AIS(steps=1000)), model.log_z(), 0.03)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    sizes=st.tuples(st.integers(1, 300), st.integers(1, 300)),
    flipped=st.floats(0, 1),
    is_even=st.booleans(),
    largest=st.sampled_from([1, 3000]),
)
def test_pulls_follow_the_flips_exactly(sizes, flipped, is_even, largest):
    """Equal couplings and flips of one sign are the worst case for the narrow sums."""
    rng = np.random.default_rng(0)
    weights = np.ones(sizes) if is_even else rng.uniform(-1, 1, sizes)
    weights[0, 0] = largest
    spins = RBM.from_arrays(weights, *map(np.zeros, sizes), units="spin")._model.spins
    annealer = Annealer(spins)
    spans, dense, *_ = annealer.couplings
    integers = np.rint(spins.matrix.toarray() / annealer.unit)[np.ix_(*[annealer.order] * 2)]
    for number, (top, bottom) in enumerate(spans[:, :2]):
        signs = 1 if is_even else rng.choice([-1, 1], spins.size + 64)
        flips = (signs * (rng.random(spins.size + 64) < flipped)).astype(np.int8)
        pull = np.zeros_like(annealer.lowest_pull)
        room = np.empty(spins.size, np.int64), np.empty(spins.size, dense.dtype)
        kernel._add_rows(*annealer.couplings, number, flips, *room, pull)
        expected = 2.0 * flips[: bottom - top] @ integers[top:bottom]
        np.testing.assert_array_equal(pull[: spins.size], expected)


def test_rounding_is_corrected(monkeypatch):
    """One huge coupling makes the others' integers coarse."""
    weights = np.random.default_rng(0).normal(0, 0.2, (12, 8))
    weights[0, 0] = -4000
    model = RBM.from_arrays(weights, np.zeros(12), np.zeros(8), units="binary")
    assert Annealer(model._model.spins).couplings[1].dtype == np.int32
    monkeypatch.setattr(annealing, "_ROUNDING_VARIANCE", np.inf)
    assert Annealer(model._model.spins).couplings[1].dtype == np.int16
    estimate = model.estimate_log_z(method=AIS(steps=100, chains=2048))
    assert abs(estimate.value - model.log_z()) < 4 * estimate.error < 0.3


def test_tiny_steps_gain_no_bias_from_float32():
    model = RBM(300, 6, scale=0.003, seed=1)
    estimate = model.estimate_log_z(method=AIS(steps=20_000, chains=16))
    assert known.is_right(estimate, model.log_z(), 1e-4)
