"""Read the ``max_bond`` and ``method`` arguments that every query takes."""

from typing import Any

from bmnet.errors import InputError
from bmnet.methods.ais import AIS
from bmnet.methods.auto.method import Auto
from bmnet.methods.base import Method
from bmnet.methods.boundary import Boundary
from bmnet.methods.enumerate import Enumerate
from bmnet.methods.exact import Exact
from bmnet.methods.importance import ImportanceSampling

METHODS: dict[str, type[Method]] = {
    kind._name: kind for kind in (Auto, Exact, Enumerate, Boundary, ImportanceSampling, AIS)
}


def choose_method(max_bond: Any, method: Any) -> Method:
    if max_bond is not None and method is not None:
        raise InputError(
            "Give max_bond or method, not both. max_bond=D means method=Boundary(D); for another "
            "method, set it there, as in method=ImportanceSampling(D)."
        )
    if max_bond is not None:
        return Boundary(max_bond)
    if method is None:
        return Auto()
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]()
    raise InputError(
        f"Unknown method {method!r}. Give one of {', '.join(map(repr, METHODS))}, "
        "or a method object such as Boundary(64)."
    )
