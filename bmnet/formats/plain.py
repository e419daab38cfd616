"""An RBM in an .npz that anyone can write: three arrays, and perhaps its units."""

import re

import networkx as nx
import numpy as np

from bmnet.errors import InputError
from bmnet.formats.access import Loaders, listed
from bmnet.graph.builders import chain_of_arrays

_NAMES = ("weights", "visible_bias", "hidden_bias")
_PARAMETER = re.compile(r"weights|weight_?\d|bias|coupling|lateral|offset|clamp", re.IGNORECASE)


def read_plain(arrays: Loaders, units: str | None) -> nx.DiGraph:
    missing = [name for name in _NAMES if name not in arrays]
    if missing:
        raise InputError(
            f"The archive lacks {listed(missing)}; its arrays are {listed(arrays)}. A model is "
            f"an .npz from model.save, or one with {listed(_NAMES)}."
        )
    unread = [name for name in arrays if name not in _NAMES and _PARAMETER.search(name)]
    if unread:
        raise InputError(
            f"The archive also holds {listed(unread)}, which a plain RBM has no place for. Remove "
            "that, or build the model with DBM.from_arrays or BoltzmannMachine."
        )
    if "units" in arrays:
        units = _word(arrays["units"]())
    elif units is None:
        raise InputError(
            'The file does not say what its units are. Pass units="spin" (-1, +1) or '
            'units="binary" (0, 1), or --units on the command line; a wrong guess would give '
            "a plausible wrong number."
        )
    weights, *biases = (arrays[name]() for name in _NAMES)
    return chain_of_arrays([weights], biases, units)


def _word(entry: np.ndarray) -> str:
    if entry.size != 1 or entry.dtype.kind not in "SU":
        raise InputError('The entry \'units\' must be one word, "spin" or "binary".')
    word = entry.item()
    return (word.decode("latin-1") if isinstance(word, bytes) else word).strip().lower()
