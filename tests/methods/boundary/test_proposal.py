import numpy as np
import pytest
from scipy import stats

from bmnet import DBM, BoltzmannMachine
from bmnet.methods.boundary.contraction import contract, fuse, one_sided_spread
from bmnet.methods.boundary.proposal import Proposal
from bmnet.methods.boundary.sweep import Sweep, SweepOptions
from bmnet.network.layout import plan_layout
from tests import known, zoo


def contraction_of(model, max_bond, precondition=True):
    spins = model._model.spins
    fused = fuse(spins, plan_layout(spins, precondition=precondition))
    return contract(Sweep(fused, SweepOptions(max_bond)))


@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.parametrize("kind", ["rbm", "deep chain", "odd cycle", "sparse lateral"])
def test_a_starved_proposal_is_a_distribution_and_draws_follow_it(kind, precondition):
    proposal = Proposal(contraction_of(BoltzmannMachine(zoo.layer_graph(kind)), 2, precondition))
    columns = proposal.is_column.sum()
    log_q = proposal.log_probability(known.signs(columns))
    assert np.exp(log_q).sum() == pytest.approx(1)
    states, drawn_log_q = proposal.draw(20_000, np.random.default_rng(0))
    numbers = (states < 0) @ (1 << np.arange(columns)[::-1])
    np.testing.assert_allclose(drawn_log_q, log_q[numbers], atol=1e-9)
    counts, expected = np.bincount(numbers, minlength=len(log_q)), 20_000 * np.exp(log_q)
    common = expected > 5
    statistic = ((counts - expected) ** 2 / expected)[common].sum()
    assert stats.chi2.sf(statistic, common.sum()) > 1e-4


def test_one_sided_sweeps_agree_only_when_nothing_is_truncated():
    model = DBM([7, 6, 7, 6, 7], scale=0.4, seed=0)
    assert one_sided_spread(contraction_of(model, 1024)) < 1e-10
    assert one_sided_spread(contraction_of(model, 2)) > 1e-3
