"""Importance sampling with the boundary MPSs as the proposal."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from bmnet.estimate import Estimate
from bmnet.methods.base import Method, Moments, Samples
from bmnet.model.inputs import check_count
from bmnet.model.spins import Spins
from bmnet.network.layout import plan_layout
from bmnet.sampling.reweighting import Reweighted, reweigh, reweigh_enough
from bmnet.sweep.sweeper import Sweeper
from bmnet.sweep.two_sided import Contraction, contract, fuse


@dataclass(frozen=True)
class ImportanceSampling(Method):
    """Draw states from the boundary MPSs, and weigh each by the exact model.

    Z = E[weight(s) / q(s)] for s drawn from the proposal q, so the estimate of Z is unbiased at any
    bond size. A larger ``max_bond`` makes the weights more even, and the error falls as
    ``samples`` to the power −½.

    Args:
        max_bond: The bond size of the preconditioned, compiled sweep.
        samples: The number of draws.
        seed: Fixes the result. ``sample`` has its own.

    Example:
        >>> from bmnet import RBM, ImportanceSampling
        >>> estimate = RBM(20, 20, seed=0).estimate_log_z(method=ImportanceSampling(8))
        >>> round(estimate.value, 1), estimate.reliable
        (33.1, True)
    """

    max_bond: int = 16
    _: KW_ONLY
    samples: int = 4096
    seed: int = 0

    _name = "importance"

    def __post_init__(self) -> None:
        self._set(
            max_bond=check_count(self.max_bond, "max_bond"),
            samples=check_count(self.samples, "samples"),
            seed=check_count(self.seed, "seed", least=0),
        )

    def _estimate(self, spins: Spins) -> Estimate:
        return self._estimate_from(self._contract(spins))

    def _estimate_from(self, contraction: Contraction) -> Estimate:
        return self._summary(reweigh(contraction, self.samples, self.seed))

    def _moments(self, spins: Spins) -> Moments:
        found = reweigh(self._contract(spins), self.samples, self.seed, keep_states=True)
        # A pair of summed-out spins has no coupling, so its product follows from the two means.
        means, products, error = found.draws.moments(spins)
        return Moments(self._summary(found), means, products, error + found.missed)

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        found = reweigh_enough(self._contract(spins), count, self.samples, rng)
        states = found.draws.resample(spins, count, rng)
        return Samples(states, self._summary(found), found.weights.effective)

    def _contract(self, spins: Spins) -> Contraction:
        layout = plan_layout(spins.pruned, precondition=True)
        return contract(fuse(spins.pruned, layout), Sweeper(self.max_bond))

    def _summary(self, found: Reweighted) -> Estimate:
        options = {"max_bond": self.max_bond, "samples": found.weights.count, "seed": self.seed}
        return self._record(
            found.weights.log_mean, found.error, found.reasons, **options, **found.details
        )
