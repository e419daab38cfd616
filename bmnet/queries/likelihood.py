"""The probability of data: ln P(v) = ln Z(v) − ln Z, where Z(v) sums over what v leaves open."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bmnet.errors import InputError
from bmnet.estimate import Estimate, warn_if_poor
from bmnet.methods.base import Method
from bmnet.queries.partition import Partition
from bmnet.queries.row_routes import row_solver
from bmnet.queries.rows import patterns
from bmnet.runtime.progress import advance, tracking
from bmnet.runtime.threads import serial_blas


@dataclass(frozen=True)
class _Scores:
    log_probs: np.ndarray
    log_z: Estimate
    mean_error: float
    worst_error: float
    reasons: list[str]

    def estimate(self, value: float, row_error: float) -> Estimate:
        details = self.log_z.details | {"log_z": self.log_z.value, "rows": len(self.log_probs)}
        reasons = [*self.log_z.details.get("reasons", []), *self.reasons]
        return replace(
            self.log_z,
            value=value,
            error=math.hypot(self.log_z.error, row_error),
            reliable=not reasons,
            details=details | ({"reasons": reasons} if reasons else {}),
        )


def log_prob(partition: Partition, data: Any, method: Method) -> np.ndarray:
    table = partition.model.data_table(data)
    if len(table) == 0:
        return np.zeros(0)
    scores = _score(partition, table, method)
    warn_if_poor(scores.estimate(0.0, scores.worst_error), "log_prob")
    return scores.log_probs


def estimate_log_likelihood(partition: Partition, data: Any, method: Method) -> Estimate:
    began, table = time.perf_counter(), partition.model.data_table(data)
    if len(table) == 0:
        raise InputError("data has no rows, so it has no mean log-likelihood.")
    scores = _score(partition, table, method)
    # The rows share seeds and a layout, so their errors are taken as fully correlated.
    estimate = scores.estimate(float(scores.log_probs.mean()), scores.mean_error)
    return replace(estimate, seconds=time.perf_counter() - began)


def _score(partition: Partition, table: np.ndarray, method: Method) -> _Scores:
    groups = patterns(partition.model, table)
    log_z = partition.normaliser(method)
    log_probs = np.empty(len(table))
    total_error, worst_error = 0.0, 0.0
    reasons: list[str] = []
    with tracking("Scoring", len(table)), serial_blas():
        for pattern in groups:
            problem = pattern.problem()
            summer = row_solver(method, problem, moments=False)._row_summer(problem)
            for batch in pattern.batches():
                constants, fields = pattern.conditional.given(batch.states)
                sums = summer(fields)
                values = constants + sums.values - log_z.value
                log_probs[batch.rows] = np.where(batch.possible, values, -np.inf)
                total_error += sums.errors.sum()
                worst_error = max(worst_error, sums.errors.max())
                reasons = reasons or [f"for a data row, {reason}" for reason in sums.reasons]
                advance(len(batch.rows))
    return _Scores(log_probs, log_z, total_error / len(table), worst_error, reasons)
