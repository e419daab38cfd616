"""What a set of importance weights says about Z."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Weights:
    """ln |mean weight|, its standard error, and the effective sample size (Σw)² / Σ|w|²."""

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

    def too_uneven(self, least_share: float, least_count: float) -> list[str]:
        """Give the reason, if the sample variance rests on too few draws to be believed."""
        if self.share >= least_share and self.effective >= least_count:
            return []
        return [f"the effective sample size is only {self.effective:.1f} of {self.count}"]

    def below(self, bound: float, error: float) -> list[str]:
        """Give the reason, if a lower bound on ln Z proves this estimate wrong."""
        if bound <= self.log_mean + 3 * error:
            return []
        return [f"a variational lower bound, {bound:.4f}, lies above the estimate"]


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
