"""Layer names and unit labels as JSON, with their types kept."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from bmnet.errors import InputError

MAX_DEPTH = 32
_NUMPY_TYPES = {np.dtype(code).name: np.dtype(code).type for code in "?bhiqBHIQefdU"}


def to_json(name: Any, depth: int = 0) -> Any:
    kind = type(name)
    if name is None or kind in (str, bool) or (kind is int and name.bit_length() <= 1024):
        return name
    if kind is float:
        return {"float": repr(name)}  # JSON has no infinity
    if kind in (tuple, frozenset) and depth < MAX_DEPTH:
        items = [to_json(item, depth + 1) for item in name]
        return {"tuple": items} if kind is tuple else {"frozenset": sorted(items, key=repr)}
    if isinstance(name, np.generic):
        dtype = np.dtype(kind).name
        if dtype in _NUMPY_TYPES:
            return {"numpy": [dtype, to_json(name.item())]}
    raise InputError(
        f"A layer name or label of type {kind.__name__} cannot be saved without a pickle. Use "
        "str, int (up to 1024 bits), float, bool, None, numpy's scalars of those, or tuples and "
        f"frozensets of them, at most {MAX_DEPTH} deep."
    )


def from_json(stored: Any) -> Hashable:
    match stored:
        case None | str() | int():
            return stored
        case {"float": str(digits)}:
            return float(digits)
        case {"tuple": list(items)}:
            return tuple(map(from_json, items))
        case {"frozenset": list(items)}:
            return frozenset(map(from_json, items))
        case {"numpy": [str(dtype), value]}:
            return _NUMPY_TYPES[dtype](from_json(value))
    raise ValueError(f"{stored!r:.60} is not a name")
