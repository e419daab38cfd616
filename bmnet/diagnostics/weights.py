"""What a set of importance weights w says about Z = E[w].

The error of ln Z is the standard error of the mean of w, over that mean. The effective sample size
is |Σw|² / Σ|w|² (Owen 2013, chapter 9).
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Weights:
    """ln |mean weight|, its standard error, the effective sample size and the number of weights."""

    log_mean: float
    error: float
    effective: float
    count: int

    @property
    def share(self) -> float:
        return self.effective / self.count

    @property
    def safe_floor(self) -> float:
        """ln of the mean less four standard errors. States that were missed could only raise it."""
        return self.log_mean + math.log1p(-4 * self.error) if self.error < 0.2 else -math.inf


def summarise(log_weights: np.ndarray) -> Weights:
    """Complex ln weights are allowed; their phases then cancel in the mean."""
    count, peak = len(log_weights), log_weights.real.max()
    weights = np.exp(log_weights - peak)
    mean = weights.mean()
    spread = (weights / mean).real.std(ddof=1) if count > 1 else np.inf
    effective = count * abs(mean) ** 2 / np.mean(np.abs(weights) ** 2)
    return Weights(
        float(peak + np.log(abs(mean))), float(spread / count**0.5), float(effective), count
    )
