"""What a set of importance weights says about Z."""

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

    def too_uneven(self, least_share: float, least_count: float) -> list[str]:
        """Give the reason, if the sample variance rests on too few draws to be believed."""
        if self.share >= least_share and self.effective >= least_count:
            return []
        return [f"the effective sample size is only {self.effective:.1f} of {self.count}"]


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
