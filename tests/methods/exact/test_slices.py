import numpy as np
import pytest

from bmnet import BoltzmannMachine, Exact
from tests import oracle, zoo


@pytest.mark.parametrize(
    "kind, max_bytes", [("rbm", 4000), ("odd cycle", 4000), ("sparse lateral", 700)]
)
@pytest.mark.parametrize("scale", [0.5, 60])
def test_slicing_changes_neither_ln_z_nor_the_moments(kind, max_bytes, scale):
    graph = zoo.layer_graph(kind, scale=scale)
    model, method = BoltzmannMachine(graph), Exact(max_bytes=max_bytes)
    estimate = model.estimate_log_z(method=method)
    assert estimate.details["slices"] > 1
    assert estimate.value == pytest.approx(oracle.log_z(graph), rel=1e-12)
    means = model.marginals(method=method).means["v"]
    np.testing.assert_allclose(means, oracle.marginals(graph)[0]["v"], atol=1e-9)
