"""What a model makes of each data row: the means of its hidden units."""

from dataclasses import replace
from typing import Any

import numpy as np

from bmnet.estimate import Estimate, warn_if_poor
from bmnet.methods.base import Method
from bmnet.model.canonical import Canonical
from bmnet.queries.row_routes import row_solver
from bmnet.queries.rows import patterns
from bmnet.runtime.progress import advance, tracking
from bmnet.runtime.threads import serial_blas


def hidden_means(model: Canonical, data: Any, method: Method) -> np.ndarray:
    """⟨h⟩ given each row, as (rows, free hidden units), in the model's units."""
    table, hidden = model.data_table(data), ~model.visible[model.free]
    means = np.empty((len(table), hidden.sum()))
    error = 0.0
    reasons: list[str] = []
    with tracking("Transforming", len(table)), serial_blas():
        for pattern in patterns(model, table):
            wanted, problem = hidden[~pattern.given], pattern.problem()
            # A row's own means are found only for the spins that are said to vary.
            problem = replace(problem, varying=problem.varying | wanted)
            average = row_solver(method, problem, moments=True)._row_averager(problem)
            for batch in pattern.batches():
                fields = pattern.conditional.given(batch.states)[1]
                found = average(fields, np.ones(len(fields)))
                means[batch.rows] = found.row_means[:, wanted]
                error = max(error, found.sums.errors.max())
                reasons = reasons or [*found.sums.reasons]
                advance(len(fields))
    worst = Estimate(0.0, error, not reasons, method._name, 0.0, {"reasons": reasons})
    warn_if_poor(worst, "The weight behind the hidden means of a row")
    return model.to_values(means)
