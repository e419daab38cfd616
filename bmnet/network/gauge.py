"""The gauge: move fields along the columns, which changes every boundary and leaves Z as it is.

Row j contributes ln 2 cosh(bⱼ + Wⱼ·s). Its linear part, mⱼ Wⱼ·s, is taken out of the row and added
to the columns' own fields, which are then spread over the whole length of each column.
"""

import numpy as np

from bmnet.core.spins import Spins
from bmnet.network.wires import Wires

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_END_SHARE, _END_LIMIT = 0.25, 2.0


def row_means(spins: Spins, wires: Wires) -> np.ndarray:
    """E[tanh(b + ‖W‖ z)], z standard normal, for each untied row; 0 for other spins.

    A row contributes ln 2 cosh(b + W·s). Under uniform s, this mean times W is its linear part.
    Means from mean field or belief propagation would lock onto one mode of a trained model.
    """
    norms = np.sqrt(np.bincount(wires.pair_row, spins.couplings.real**2, spins.size))
    means = np.tanh(spins.fields.real[:, None] + norms[:, None] * _NODES) @ _WEIGHTS
    return np.where(wires.is_column, 0.0, means / _WEIGHTS.sum())


def end_fields(totals: np.ndarray) -> np.ndarray:
    """The part of each column's total field that goes at each of its two ends.

    Truncation favours the states where the boundary is large, so a boundary should lean from its
    first row the way that the model does. More than this would lock it onto one mode, and the limit
    keeps the other states within reach of rounding.
    """
    return np.clip(_END_SHARE * totals.real, -_END_LIMIT, _END_LIMIT)
