"""Boltzmann machines as two-dimensional tensor networks."""

from bmnet.errors import AccuracyWarning, BmnetError
from bmnet.estimate import Estimate

__version__ = "0.1.0"

__all__ = ["AccuracyWarning", "BmnetError", "Estimate"]
