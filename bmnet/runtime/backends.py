"""Move arrays to an autoray backend, in double precision."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import autoray
import numpy as np

from bmnet.errors import InputError, import_extra

BACKENDS = ("numpy", "torch", "jax")


def check_backend(backend: Any) -> None:
    if backend is not None and backend not in BACKENDS:
        raise InputError(f"backend must be None or one of {BACKENDS}, not {backend!r}.")


def double_precision(backend: str | None) -> AbstractContextManager[Any]:
    """Import the backend. JAX rounds to float32 outside the context that this returns."""
    if backend in (None, "numpy"):
        return nullcontext()
    assert backend is not None
    module = import_extra(backend, backend, f"backend={backend!r}")
    return module.enable_x64(True) if backend == "jax" else nullcontext()


def to_backend(array: np.ndarray, backend: str | None) -> Any:
    if backend in (None, "numpy"):
        return array
    return autoray.do("asarray", np.array(array), like=backend)


def to_numpy(array: Any) -> np.ndarray:
    if hasattr(array, "resolve_conj"):
        array = array.resolve_conj()
    return np.asarray(autoray.to_numpy(array))
