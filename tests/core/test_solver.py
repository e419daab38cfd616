"""Every solver answers for a batch of fields as brute force does for each of them."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from bmnet import DBM
from bmnet.core.solver import System
from tests import known
from tests.queries.helpers import EXACT, SAMPLING, each


@each(EXACT | SAMPLING)
def test_a_batch_of_fields(method):
    spins, rng = DBM([3, 2, 3], scale=0.3, seed=0)._model.spins, np.random.default_rng(0)
    fields, weights, states = rng.normal(0, 0.5, (3, 8)), np.array([0.5, 1, 2]), known.signs(8)
    pairs = states[:, spins.first] * states[:, spins.second]
    logs = fields @ states.T + pairs @ spins.couplings
    p, tol = softmax(logs, axis=1), 0.3 if method in SAMPLING.values() else 1e-9
    solver = method.prepare(System(spins, np.ones(8, bool), cases=3))
    assert_allclose(solver.log_z(fields).values, logsumexp(logs, axis=1), atol=tol / 5)
    moments = solver.moments(fields, weights)
    assert_allclose(moments.case_means, p @ states, atol=tol / 2)
    assert_allclose(moments.means, weights @ p @ states, atol=tol)
    assert_allclose(moments.products, weights @ p @ pairs, atol=tol)
    drawn = [each.states.mean(axis=0) for each in solver.sample(fields, 1000, rng)]
    assert_allclose(drawn, p @ states, atol=0.12)
