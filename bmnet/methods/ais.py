"""Annealed importance sampling."""

import copy
import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bmnet.errors import InputError
from bmnet.estimate import Estimate
from bmnet.methods.base import Method, Moments, Samples
from bmnet.model.canonical import Canonical
from bmnet.model.inputs import check_count, numeric_array, read_only
from bmnet.model.spins import Spins
from bmnet.runtime.tasks import check_executor
from bmnet.sampling.ais import Annealed, annealed
from bmnet.sampling.draws import OVERSAMPLING
from bmnet.sampling.starts import means_given_data, typical_rows


@dataclass(frozen=True, kw_only=True)
class AIS(Method):
    """Anneal chains from independent units to the model, and average their weights.

    Z / Z₀ = E[Πₖ f(βₖ, sₖ) / f(βₖ₋₁, sₖ)], with a block Gibbs sweep at each β and the largest set
    of uncoupled units summed out. Its cost does not depend on the treewidth, so it is the method
    for large dense models. It fails by missing a mode, so it is checked against short runs from
    other starts, variational lower bounds, and chains annealed back from the modes. The checks add
    at most a tenth to ``steps × chains``.

    Args:
        steps: The number of temperatures.
        chains: The number of independent chains. ``sample(n)`` runs at least 4 n.
        seed: Fixes the result, for any number of threads or workers. ``sample`` has its own.
        data: Typical visible rows, (rows, visible units), whose base rates set the start. Without
            them the start comes from a search for modes.
        executor: A ``concurrent.futures`` executor or a Dask client to run blocks of 64 chains.

    Example:
        >>> from bmnet import AIS, RBM
        >>> estimate = RBM(100, 50, seed=0).estimate_log_z(method=AIS(steps=1000))
        >>> estimate.reliable and estimate.error < 0.05
        True
    """

    steps: int = 10_000
    chains: int = 128
    seed: int = 0
    data: Any = field(default=None, compare=False, repr=False)
    executor: Any = None
    _data_digest: str = field(default="", init=False, repr=False)
    _data_means: np.ndarray | None = field(default=None, init=False, compare=False, repr=False)

    _name = "ais"

    def __post_init__(self) -> None:
        self._set(
            steps=check_count(self.steps, "steps"),
            chains=check_count(self.chains, "chains"),
            seed=check_count(self.seed, "seed", least=0),
        )
        check_executor(self.executor)
        if self.data is not None:
            data = read_only(np.array(numeric_array(self.data, "data"), order="C"))
            if data.size == 0:
                raise InputError("AIS got data with no rows; pass data=None to start without it.")
            self._set(
                data=data, _data_digest=f"{data.shape}{hashlib.sha256(data.data).hexdigest()}"
            )

    def _for_model(self, model: Canonical) -> "AIS":
        if self.data is None:
            return self
        signs = model.data_signs(model.data_table(self.data))
        signs = typical_rows(signs)[:, model.free[model.visible]]
        bound = copy.copy(self)
        bound._set(_data_means=means_given_data(model.spins, model.visible[model.free], signs))
        return bound

    def _estimate(self, spins: Spins) -> Estimate:
        return self._summary(self._run(spins, self.chains, self.seed))

    def _moments(self, spins: Spins) -> Moments:
        found = self._run(spins, self.chains, self.seed)
        means, products, error = found.draws.moments(spins)
        # A doubt about the weight of a mode is one about the moments too.
        return Moments(self._summary(found), means, products, math.hypot(error, found.error))

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        found = self._run(spins, max(self.chains, OVERSAMPLING * count), int(rng.integers(2**63)))
        states = found.draws.resample(spins, count, rng)
        return Samples(states, self._summary(found), found.weights.effective)

    def _run(self, spins: Spins, chains: int, seed: int) -> Annealed:
        if spins.is_complex:
            raise InputError(
                "AIS needs positive weights, and these parameters are complex. "
                'Use max_bond=, or method="auto", "exact" or "importance".'
            )
        return annealed(spins.pruned, self.steps, chains, seed, self._data_means, self.executor)

    def _summary(self, found: Annealed) -> Estimate:
        options = {"steps": self.steps, "chains": found.weights.count, "seed": self.seed}
        return self._record(
            found.weights.log_mean, found.error, found.reasons, **options, **found.details
        )
