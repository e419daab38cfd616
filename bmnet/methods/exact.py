"""Exact contraction by cotengra."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from bmnet.errors import CostError
from bmnet.estimate import Estimate
from bmnet.exact.plan import Survey, plan_contraction, survey
from bmnet.exact.slices import Slices
from bmnet.methods.base import (
    Method,
    Moments,
    RowAverager,
    RowMoments,
    RowProblem,
    RowSummer,
    RowSums,
    Samples,
)
from bmnet.model.inputs import check_real
from bmnet.model.spins import Spins
from bmnet.runtime.backends import check_backend
from bmnet.runtime.limits import describe_time, power_of_two, seconds_limit
from bmnet.runtime.tasks import check_executor


@dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """Contract the whole network with cotengra, with no truncation: the ground truth.

    The time grows as 2 to the treewidth, which is the smaller side of an RBM. Tensors are kept as
    logarithms, so any coupling strength is safe. A model that would take over three hours is
    refused, with its estimated cost.

    Args:
        max_bytes: The contraction is sliced so that its intermediate tensors fit in this.
        backend: ``"torch"`` or ``"jax"`` to compute ln Z with that library, in float64.
        executor: A ``concurrent.futures`` executor or a Dask client to run the slices.

    Example:
        >>> from bmnet import DBM, Exact
        >>> DBM([6, 5, 4], seed=0).estimate_log_z(method=Exact(max_bytes=2**20)).error
        0.0
    """

    max_bytes: int = 2**31
    backend: str | None = None
    executor: Any = None

    _name = "exact"

    def __post_init__(self) -> None:
        self._set(max_bytes=int(check_real(self.max_bytes, "max_bytes", least=1)))
        check_backend(self.backend)
        check_executor(self.executor)

    def _estimate(self, spins: Spins) -> Estimate:
        slices = self._slices(spins.pruned, survey(spins.pruned), keep_all=False)
        return self._exact(spins.constant + slices.log_z(spins.fields[None]), slices)

    def _moments(self, spins: Spins) -> Moments:
        slices = self._slices(spins, survey(spins), keep_all=True)
        log_z, _, products, means = slices.moments(spins.fields[None])
        return Moments(self._exact(spins.constant + log_z, slices), means, products)

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        slices = self._slices(spins.pruned, survey(spins.pruned), keep_all=True)
        return Samples(slices.draw(spins.fields[None], count, rng))

    def _row_summer(self, problem: RowProblem) -> RowSummer:
        spins = problem.spins.pruned
        slices = self._slices(spins, survey(spins, problem.varying, problem.rows), keep_all=False)
        return lambda fields: RowSums.exact(
            np.concatenate([slices.log_z(fields[part]) for part in _batches(slices, len(fields))])
        )

    def _row_averager(self, problem: RowProblem) -> RowAverager:
        found = survey(problem.spins, problem.varying, problem.rows)
        slices = self._slices(problem.spins, found, keep_all=True)

        def average(fields: np.ndarray, weights: np.ndarray) -> RowMoments:
            parts = [
                slices.moments(fields[part], weights[part])
                for part in _batches(slices, len(fields))
            ]
            log_z, row_means, products, means = zip(*parts, strict=True)
            sums = RowSums.exact(np.concatenate(log_z))
            return RowMoments(
                sums, np.vstack(row_means), np.sum(means, axis=0), np.sum(products, axis=0)
            )

        return average

    def _slices(self, spins: Spins, found: Survey, *, keep_all: bool) -> Slices:
        limit = seconds_limit(self.executor)
        if found.seconds > limit and not found.worth_searching:
            self._refuse(found.order.bits, found.seconds)
        plan = plan_contraction(found, self.max_bytes, spins.fields.itemsize, keep_all=keep_all)
        if plan.seconds > limit:
            self._refuse(found.order.bits, plan.seconds)
        return Slices(spins, plan, self.max_bytes, self.backend, self.executor)

    def _refuse(self, bits: float, seconds: float) -> NoReturn:
        seconds = seconds if np.isfinite(seconds) else power_of_two(bits) * 1e-9
        raise CostError(
            f"Exact contraction is out of reach: it needs tensors of 2^{bits:.0f} entries and, "
            f"sliced to max_bytes={self.max_bytes}, an estimated {describe_time(seconds)}; "
            f"the limit is {describe_time(seconds_limit(self.executor))}. Use "
            'method="auto", method="ais" or a boundary contraction with max_bond=.'
        )

    def _exact(self, value: Any, slices: Slices) -> Estimate:
        return self._record(
            value,
            0,
            max_bytes=self.max_bytes,
            backend=self.backend,
            width=float(slices.tree.contraction_width()),
            flops=float(slices.tree.total_flops()),
            slices=int(slices.tree.nslices),
        )


def _batches(slices: Slices, rows: int) -> list[slice]:
    step = slices.plan.survey.batch_rows
    return [slice(start, start + step) for start in range(0, rows, step)]
