"""Boltzmann machines as two-dimensional tensor networks."""

from bmnet.chains import DBM, RBM
from bmnet.errors import AccuracyWarning, BmnetError
from bmnet.estimate import Estimate
from bmnet.loading import convert, load
from bmnet.machine import BoltzmannMachine
from bmnet.methods.ais import AIS
from bmnet.methods.auto.method import Auto
from bmnet.methods.boundary import Boundary
from bmnet.methods.enumerate import Enumerate
from bmnet.methods.exact import Exact
from bmnet.methods.importance import ImportanceSampling
from bmnet.queries.marginals import Marginals
from bmnet.wavefunction import Wavefunction

__version__ = "0.1.0"

__all__ = [
    "AIS",
    "DBM",
    "RBM",
    "AccuracyWarning",
    "Auto",
    "BmnetError",
    "BoltzmannMachine",
    "Boundary",
    "Enumerate",
    "Estimate",
    "Exact",
    "ImportanceSampling",
    "Marginals",
    "Wavefunction",
    "convert",
    "load",
]
