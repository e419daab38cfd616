"""PyTorch and JAX must give numpy's answers, to a tolerance that float32 would miss."""

import sys

import numpy as np
import pytest

import bmnet
from tests import oracle, zoo


@pytest.fixture(params=["torch", "jax"])
def backend(request):
    pytest.importorskip(request.param)
    return request.param


def close(value):
    return pytest.approx(value, rel=1e-11, abs=0)


# Few shapes of tensors, because JAX compiles every operation anew for each.
def triangle(scale):
    graph = zoo.layer_graph("odd cycle", scale=scale)
    return bmnet.BoltzmannMachine(graph)


@pytest.mark.parametrize("scale", [0.5, 200])
@pytest.mark.parametrize("max_bytes", [2**31, 2**11])
def test_exact(backend, scale, max_bytes):
    model = triangle(scale)
    estimate = model.estimate_log_z(method=bmnet.Exact(backend=backend, max_bytes=max_bytes))
    assert estimate.value == close(oracle.log_z(model.graph))
    assert (estimate.details["slices"] > 1) == (max_bytes < 2**31)


def test_exact_queries(backend):
    model, method = bmnet.DBM([3, 2, 2], scale=1, seed=0), bmnet.Exact(backend=backend)
    rows = [[1, -1, 1], [-1, -1, 1]]
    assert model.log_prob(rows, method=method) == close(oracle.log_prob(model.graph, rows))
    means = oracle.marginals(model.graph)[0]
    assert model.marginals(method=method).means["h2"] == close(means["h2"])


@pytest.mark.parametrize(("hidden", "scale"), [(6, 0.5), (5, 8)])
def test_boundary_at_full_bond(backend, hidden, scale):
    model = bmnet.RBM(6, hidden, scale=scale, seed=0)
    assert model.log_z(method=bmnet.Boundary(16, backend=backend)) == close(
        oracle.log_z(model.graph)
    )


@pytest.mark.parametrize(("sizes", "precondition"), [((8, 6), True), ((4, 4), False)])
def test_boundary_truncates_as_numpy_does(backend, sizes, precondition):
    model = bmnet.RBM(*sizes, scale=0.5, seed=0)
    ours, numpys = (
        model.estimate_log_z(method=bmnet.Boundary(2, precondition=precondition, backend=b))
        for b in (backend, None)
    )
    assert ours.value == close(numpys.value) and ours.reliable == numpys.reliable
    assert abs(ours.value - oracle.log_z(model.graph)) > 1e-6
    assert ours.details["discarded_weight"] == pytest.approx(numpys.details["discarded_weight"])


@pytest.mark.parametrize("kind", [bmnet.Exact, bmnet.Boundary])
def test_complex_parameters(backend, kind):
    weights = np.random.default_rng(0).normal(0, 0.5, (3, 2, 2)) @ [1, 1j]
    psi = bmnet.Wavefunction.from_arrays([weights], [np.full(3, 0.1j), np.full(2, 0.2)])
    expected = np.log(np.sum(np.abs(oracle.visible_weights(psi.graph)) ** 2))
    assert psi.log_norm_squared(method=kind(backend=backend)) == close(expected)


def test_jax_keeps_its_own_precision():
    jax = pytest.importorskip("jax")
    before = jax.numpy.zeros(1).dtype
    triangle(0.5).log_z(method=bmnet.Exact(backend="jax"))
    assert jax.numpy.zeros(1).dtype == before


@pytest.mark.parametrize("kind", [bmnet.Exact, bmnet.Boundary])
def test_a_missing_backend_is_named(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(bmnet.BmnetError, match='its "jax" extra'):
        bmnet.RBM(6, 5, seed=0).log_z(method=kind(backend="jax"))
