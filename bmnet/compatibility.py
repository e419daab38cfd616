"""Keep the pickles of earlier releases loading.

A pickle names each class by the module that defined it. When a public class moves, its old module
goes in the table below, and stays there.
"""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

_FORMER_MODULES = {
    "bmnet.chains": ["DBM", "RBM"],
    "bmnet.estimate": ["Estimate"],
    "bmnet.machine": ["BoltzmannMachine"],
    "bmnet.methods.ais": ["AIS"],
    "bmnet.methods.auto.method": ["Auto"],
    "bmnet.methods.boundary": ["Boundary"],
    "bmnet.methods.enumerate": ["Enumerate"],
    "bmnet.methods.exact": ["Exact"],
    "bmnet.methods.importance": ["ImportanceSampling"],
    "bmnet.wavefunction": ["Wavefunction"],
}


def register_former_modules(public: Mapping[str, Any]) -> None:
    """Make each public class importable from where it used to be."""
    for path, names in _FORMER_MODULES.items():
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({name: public[name] for name in names})
