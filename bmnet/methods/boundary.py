"""Two-sided boundary contraction, with an error from importance sampling."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bmnet.errors import InputError
from bmnet.estimate import Estimate
from bmnet.methods.base import Method, Moments, RowProblem, RowSummer, RowSums, Samples
from bmnet.model.inputs import check_count
from bmnet.model.spins import Spins
from bmnet.network.fused import Fused
from bmnet.network.layout import plan_layout
from bmnet.runtime.backends import check_backend
from bmnet.runtime.progress import advance, tracking
from bmnet.runtime.tasks import map_tasks
from bmnet.sampling.draws import Draws
from bmnet.sampling.modes import ModeFinder
from bmnet.sampling.reweighting import reweigh, reweigh_enough, rounding_error
from bmnet.sweep.environments import row_moments, saving_interval
from bmnet.sweep.sweeper import ENGINES, Sweeper, breakdown
from bmnet.sweep.two_sided import Contraction, contract, fuse, one_sided_spread

_CHECK_DRAWS, _ROW_CHECK_DRAWS = 512, 128
_NOTHING, _ROUNDING = 1e-12, 1e-8
_NOISE_ERRORS = 5


@dataclass(frozen=True)
class Boundary(Method):
    """Contract the 2D network from the top and the bottom, keeping each boundary as an MPS.

    Each row is absorbed and the boundary is truncated to ``max_bond`` singular values; the two
    boundaries are joined in the middle. The time is linear in the number of sites and cubic in
    ``max_bond``. The value is deterministic. Its error comes from a seeded check, which draws
    states from the boundaries, weighs them by the exact model, and searches for missed modes.

    Args:
        max_bond: The number of singular values kept, D.
        engine: ``"quimb"``, or ``"compiled"`` for the same sweep in numba, several times faster
            once it has been compiled.
        precondition: Gauge, reorder and fuse the network first, which leaves Z as it is. False
            gives the published algorithm, which can be hundreds of nats off on trained models.
        backend: ``"torch"`` or ``"jax"`` to run the quimb engine on that library, in float64.

    Example:
        >>> from bmnet import RBM, Boundary
        >>> model = RBM(20, 20, seed=0)
        >>> round(model.log_z(method=Boundary(16)), 2), round(model.log_z(method="exact"), 2)
        (33.14, 33.14)
    """

    max_bond: int = 32
    _: KW_ONLY
    engine: str = "quimb"
    precondition: bool = True
    backend: str | None = None

    _name = "boundary"

    def __post_init__(self) -> None:
        self._set(max_bond=check_count(self.max_bond, "max_bond"))
        if not isinstance(self.precondition, bool | np.bool_):
            raise InputError(f"precondition must be True or False, not {self.precondition!r}.")
        self._set(precondition=bool(self.precondition))
        if self.engine not in ENGINES:
            raise InputError(f"engine must be one of {ENGINES}, not {self.engine!r}.")
        check_backend(self.backend)
        if self.engine == "compiled" and self.backend not in (None, "numpy"):
            raise InputError(
                f'backend={self.backend!r} needs engine="quimb"; the compiled one uses numpy.'
            )

    def _estimate(self, spins: Spins) -> Estimate:
        contraction = contract(self._fuse(spins.pruned), self._sweeper)
        return self._checked(contraction)[0]

    def _moments(self, spins: Spins) -> Moments:
        fused = self._fuse(spins)
        contraction = contract(
            fused, self._sweeper, save_every=saving_interval(fused, self._sweeper)
        )
        estimate, draws = self._checked(contraction)
        means, products, disagreement = row_moments(contraction)
        # Symmetry can hide a poor boundary from the means, so the draws check every entry.
        *sampled, noise = draws.moments(spins)
        found = np.concatenate([means, products])
        beyond_noise = np.abs(found - np.concatenate(sampled)).max() - _NOISE_ERRORS * noise
        excess = max(beyond_noise, np.abs(found).max() - 1, 0)
        return Moments(estimate, means, products, math.hypot(disagreement, estimate.error, excess))

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        contraction = contract(self._fuse(spins.pruned), self._sweeper)
        found = reweigh_enough(contraction, count, _CHECK_DRAWS, rng)
        # The weights correct the boundaries, so the contracted value and its error do not matter.
        estimate = self._record(found.weights.log_mean, found.error, found.reasons)
        return Samples(found.draws.resample(spins, count, rng), estimate, found.weights.effective)

    def _row_summer(self, problem: RowProblem) -> RowSummer:
        spins = problem.spins.pruned
        layout, finder = plan_layout(spins, precondition=self.precondition), ModeFinder(spins)
        # Both engines do the same sweep, and a table of rows repays the wait for the compiler.
        many = problem.rows >= 16 and self.backend is None
        sweeper = Sweeper(self.max_bond) if many else self._sweeper

        def solve(_: None, fields: np.ndarray) -> Estimate:
            with tracking("Contracting", math.inf):
                contraction = contract(fuse(spins.with_fields(fields), layout), sweeper)
                estimate = self._checked(contraction, _ROW_CHECK_DRAWS, finder)[0]
            advance(1)
            return estimate

        return lambda fields: RowSums.of(map_tasks(solve, None, list(fields), label="Contracting"))

    @property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self.max_bond, self.engine, self.backend)

    def _fuse(self, spins: Spins) -> Fused:
        return fuse(spins, plan_layout(spins, precondition=self.precondition))

    def _checked(
        self, contraction: Contraction, draws: int = _CHECK_DRAWS, finder: ModeFinder | None = None
    ) -> tuple[Estimate, Draws]:
        value = contraction.log_value
        if not np.isfinite(value) or (value.imag and not contraction.fused.grid.spins.is_complex):
            raise breakdown("came out non-positive or not finite", self.max_bond)
        check = reweigh(contraction, draws, 0, finder=finder)
        error = math.hypot(value.real - check.weights.log_mean, check.error)
        reasons, spins = check.reasons, contraction.fused.grid.spins
        if spins.is_complex and contraction.discarded < _NOTHING and check.missed < 0.01:
            # Phases cancel among the draws at any bond size, while only rounding is left to check.
            spread = one_sided_spread(contraction)
            if spread < _ROUNDING:
                error, reasons = spread + check.missed + rounding_error(spins), []
        estimate = self._record(
            value,
            error,
            reasons,
            max_bond=self.max_bond,
            engine=self.engine,
            precondition=self.precondition,
            backend=self.backend,
            grid=list(contraction.fused.layout.shape),
            sampled_value=check.weights.log_mean,
            **check.details,
        )
        return estimate, check.draws
