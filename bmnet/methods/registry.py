"""The methods by name, and the ``max_bond`` and ``method`` arguments that every query takes."""

from typing import Any

from bmnet.core.solver import Method
from bmnet.errors import InputError
from bmnet.methods.ais.method import AIS
from bmnet.methods.auto.choice import Auto
from bmnet.methods.boundary.importance import ImportanceSampling
from bmnet.methods.boundary.method import Boundary
from bmnet.methods.enumerate.method import Enumerate
from bmnet.methods.exact.method import Exact

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (Auto, Exact, Enumerate, Boundary, ImportanceSampling, AIS)
}


def method_from(max_bond: Any, method: Any, default: Auto = Auto()) -> Method:
    """``default`` stands for None and for ``"auto"``."""
    if max_bond is not None and method is not None:
        raise InputError(
            "Give max_bond or method, not both. max_bond=D means method=Boundary(D); for another "
            "method, set it there, as in method=ImportanceSampling(D)."
        )
    if max_bond is not None:
        return Boundary(max_bond)
    if method is None:
        return default
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return default if method == default.name else METHODS[method]()
    raise InputError(
        f"Unknown method {method!r}. Give one of {', '.join(map(repr, METHODS))}, "
        "or a method object such as Boundary(64)."
    )
