import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from bmnet.core.log_einsum import log_einsum, pull_back

EQUATION = "bis,jsb->jbi"


def operands(scale):
    rng = np.random.default_rng(0)
    a, b = rng.normal(0, scale, (2, 3, 4)), rng.normal(0, scale, (5, 4, 2))
    return a, b, a[None] + b.transpose(0, 2, 1)[:, :, None]


@pytest.mark.parametrize("scale", [1, 2000])
def test_nothing_is_lost_to_underflow(scale):
    a, b, terms = operands(scale)
    np.testing.assert_allclose(log_einsum(EQUATION, a, b), logsumexp(terms, axis=3), rtol=1e-12)


@pytest.mark.parametrize("scale", [1, 2000])
def test_pulling_back_shares_each_entry_among_its_terms(scale):
    a, b, terms = operands(scale)
    posterior = np.random.default_rng(1).random(terms.shape[:3])
    joint = posterior[..., None] * softmax(terms, axis=3)
    of_a, of_b = pull_back(EQUATION, a, b, logsumexp(terms, axis=3), posterior)
    np.testing.assert_allclose(of_a, joint.sum(axis=0), atol=1e-10)
    np.testing.assert_allclose(of_b, joint.sum(axis=2).transpose(0, 2, 1), atol=1e-10)
