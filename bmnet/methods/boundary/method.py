"""Boundary contraction of the 2D network (Li, Pan, Zhou and Zhang 2021), with its error.

``contraction`` gives the value, from the boundary MPSs that ``sweep`` moves with either engine.
``importance`` checks it, by draws from those boundaries.
"""

from dataclasses import KW_ONLY, dataclass
from functools import cache

import numpy as np

from bmnet.core.draws import Draws
from bmnet.core.estimate import LogZ
from bmnet.core.solver import CaseByCase, Method, Moments, Solver, System
from bmnet.core.spins import Spins
from bmnet.diagnostics.findings import Allowance, Discrepancy, Rounding, SampledMoments
from bmnet.diagnostics.modes import ModeFinder
from bmnet.diagnostics.verdict import judge
from bmnet.errors import InputError, Wording
from bmnet.graph.inputs import check_count
from bmnet.methods.boundary.contraction import Contraction, contract, fuse, one_sided_spread
from bmnet.methods.boundary.importance import RAISE_MAX_BOND, resample, reweigh
from bmnet.methods.boundary.marginals import row_moments, saving_interval
from bmnet.methods.boundary.sweep import ENGINES, Sweep, SweepOptions, breakdown
from bmnet.network.layout import plan_layout
from bmnet.runtime.backends import check_backend

_CHECK_DRAWS, _CASE_CHECK_DRAWS = 512, 128
_NOTHING, _ROUNDING = 1e-12, 1e-8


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

    name = "boundary"
    remedy = Wording(
        "Raise max_bond, or give neither max_bond nor method, so that Auto chooses", RAISE_MAX_BOND
    )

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

    def prepare(self, system: System) -> Solver:
        spins = system.spins.pruned
        layout = cache(lambda: plan_layout(spins, precondition=self.precondition))
        finder = cache(lambda: ModeFinder(spins))
        draws = _CHECK_DRAWS if system.is_single else _CASE_CHECK_DRAWS
        # Both engines do the same sweep, and a table of cases repays the wait for the compiler.
        many = system.cases >= 16 and self.backend is None
        options = SweepOptions(self.max_bond) if many else self._options

        def contracted(spins: Spins) -> Contraction:
            return contract(Sweep(fuse(spins.pruned, layout()), options))

        return CaseByCase(
            system,
            lambda spins: self._checked(contracted(spins), draws, finder())[0],
            self._moments,
            lambda spins, count, rng: resample(contracted(spins), spins, count, _CHECK_DRAWS, rng),
            max_threads=None,
        )

    def _moments(self, spins: Spins) -> Moments:
        sweep = Sweep(
            fuse(spins, plan_layout(spins, precondition=self.precondition)), self._options
        )
        contraction = contract(sweep, save_every=saving_interval(sweep))
        result, draws = self._checked(contraction, _CHECK_DRAWS, ModeFinder(spins))
        means, products, disagreement = row_moments(contraction)
        # Symmetry can hide a poor boundary from the means, so the draws check every entry.
        *sampled, noise = draws.moments(spins)
        found = np.concatenate([means, products])
        gap = np.abs(found - np.concatenate(sampled)).max()
        findings = Discrepancy(disagreement), SampledMoments(gap, noise, np.abs(found).max())
        return Moments.of(result, means, products, judge(*findings, after=result.verdict).error)

    @property
    def _options(self) -> SweepOptions:
        return SweepOptions(self.max_bond, self.engine, self.backend)

    def _checked(
        self, contraction: Contraction, draws: int, finder: ModeFinder
    ) -> tuple[LogZ, Draws]:
        value, spins = contraction.log_value, contraction.fused.grid.spins
        if not np.isfinite(value) or (value.imag and not spins.is_complex):
            raise breakdown("came out non-positive or not finite", self.max_bond)
        check = reweigh(contraction, draws, 0, finder=finder)
        verdict = judge(Discrepancy(value.real - check.weights.log_mean), after=check.verdict)
        if spins.is_complex and contraction.discarded < _NOTHING and check.missed < 0.01:
            # Phases cancel among the draws at any bond size, while only rounding is left to check.
            spread = one_sided_spread(contraction)
            if spread < _ROUNDING:
                verdict = judge(
                    Allowance(spread + check.missed), Rounding(spins.magnitude + spins.size)
                )
        details = {
            "max_bond": self.max_bond,
            "engine": self.engine,
            "precondition": self.precondition,
            "backend": self.backend,
            "grid": list(contraction.fused.layout.shape),
            "sampled_value": check.weights.log_mean,
        }
        return LogZ.of(value.real, verdict, self.name, details | check.details), check.draws
