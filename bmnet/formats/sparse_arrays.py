"""Check the indices of a sparse array from a file. SciPy's compiled loops trust them."""

from typing import Any


def check_indices(array: Any) -> None:
    """Raise a ValueError unless a CSR or CSC array is well formed."""
    # check_format skips this test when the last pointer is zero.
    if (array.indptr[1:] < array.indptr[:-1]).any():
        raise ValueError("the index pointers of a sparse array descend")
    array.check_format(full_check=True)
