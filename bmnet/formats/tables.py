"""Read a table of data, a row for each case, from a file of any known format."""

from typing import Any

import numpy as np

from bmnet.errors import InputError
from bmnet.formats.access import Loaders, PathLike, listed, naming, read_bytes
from bmnet.formats.delimited import read_delimited
from bmnet.formats.mat5 import mat5_arrays
from bmnet.formats.mat73 import mat73_arrays
from bmnet.formats.numpy_files import npz_arrays, open_zip, read_npy
from bmnet.formats.signatures import container_of
from bmnet.formats.text import decode
from bmnet.graph.inputs import numeric_array

_FORMATS = "Data is read from .npy, .npz, .mat and delimited text; export a spreadsheet as CSV."


def read_data(path: PathLike, *, key: str | None = None, width: int | None = None) -> np.ndarray:
    """Return a (rows, columns) array, with NaN for missing values.

    Args:
        path: An .npy, .npz, .mat or delimited text file.
        key: The array to read, where the file holds several.
        width: The number of visible units, if known. The table must then have as many columns.
    """
    with naming(path) as file:
        content = read_bytes(file)
        container = container_of(content, file)
        if container == "zip":
            table = _chosen(npz_arrays(open_zip(content)), key)
        elif container in ("mat5", "mat73"):
            table = _chosen((mat5_arrays if container == "mat5" else mat73_arrays)(content), key)
        elif container == "old torch":
            raise InputError(f"This is a PyTorch file. {_FORMATS}")
        elif key is not None:
            raise InputError(f"The file holds one table and no names; leave out the key {key!r}.")
        elif container == "npy":
            table = read_npy(content, "The array")
        else:
            table = read_delimited(decode(content), width, str(file))
        return _as_table(numeric_array(table, "The data"), width)


def _chosen(arrays: Loaders, key: str | None) -> Any:
    if not arrays:
        raise InputError(f"The file holds no arrays. {_FORMATS}")
    if key is None and len(arrays) == 1:
        (key,) = arrays
    if key not in arrays:
        fault = "several arrays" if key is None else f"no array {key!r}"
        raise InputError(f"The file has {fault}. Choose with --key from {listed(arrays)}.")
    return arrays[key]()


def _as_table(array: np.ndarray, width: int | None) -> np.ndarray:
    if array.dtype.kind == "c":
        raise InputError("The data is complex. Save the units' values as real numbers.")
    if array.shape == (0,):
        array = array.reshape(0, width or 0)
    elif array.ndim == 1:
        array = array[:, None] if width == 1 else array[None]
    if array.ndim != 2:
        raise InputError(
            f"The data has shape {array.shape}. Reshape it to (rows, {width or 'columns'}), with "
            "the units in the model's order."
        )
    if width is not None and array.shape[1] != width:
        remedy = "Keep one column for each unit, and none for labels."
        raise InputError(
            f"The data has shape {array.shape}, but the model's {width} visible units need "
            f"(rows, {width}). {'Transposing it would fit.' if len(array) == width else remedy}"
        )
    return array
