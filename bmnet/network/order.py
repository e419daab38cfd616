"""Orders of rows and of columns that keep the boundary easy to compress."""

import numpy as np

from bmnet.core.spins import Spins, log_2cosh
from bmnet.network.wires import Wires

_PROBES = 2000
_BLOCK_ROWS = 1024
_MAX_FIEDLER = 2000


def balanced_rows(spins: Spins, wires: Wires, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Order rows so that those above or below any cut resemble a share of all of them.

    What the gauge leaves of each row is evaluated on fixed random states. The grid then fills from
    both ends, each time with the row that keeps that end's running sum smallest.
    """
    columns = wires.columns_of(rows)
    if len(rows) < 3 or len(columns) == 0:
        return rows
    # Single precision is plenty for an order, as long as the squares fit in it.
    dtype = np.float32 if spins.magnitude < 1e12 else np.float64
    bits = np.random.default_rng(0).integers(0, 2, (len(columns), _PROBES), np.int8)
    states, fields, means = (x.astype(dtype) for x in (2 * bits - 1, spins.fields.real, means))
    top: list[int] = []
    bottom: list[int] = []
    blocks = -(-len(rows) // _BLOCK_ROWS)
    for start in range(blocks):
        block = rows[start::blocks]
        pull = spins.block(block, columns).real.astype(dtype) @ states
        residue = log_2cosh(fields[block, None] + pull) - means[block, None] * pull
        tied = wires.is_column[block]
        residue[tied] = pull[tied] * states[np.searchsorted(columns, block[tied])]
        residue -= residue.mean(axis=1, keepdims=True)
        residue -= residue.mean(axis=0)
        picks = block[_alternating_picks(residue @ residue.T)]
        top.extend(picks[0::2])
        bottom.extend(picks[1::2])
    return np.array(top + bottom[::-1])


def _alternating_picks(gram: np.ndarray) -> np.ndarray:
    # growth[end, j] is half of what row j would add to the squared norm of that end's sum.
    growth = np.tile(gram.diagonal() / 2, (2, 1))
    picks = np.empty(len(gram), int)
    for turn in range(len(gram)):
        picks[turn] = pick = growth[turn % 2].argmin()
        growth[turn % 2] += gram[pick]
        growth[:, pick] = np.inf
    return picks


def clustered_columns(spins: Spins, wires: Wires, columns: np.ndarray) -> np.ndarray:
    """Put columns that interact side by side: sort by the Fiedler vector of ((WᵀW)ᵢₖ)²."""
    if not 3 <= len(columns) <= _MAX_FIEDLER:
        return columns
    neighbours = np.unique(spins.adjacency[columns].indices)
    weights = spins.dense_block(columns, neighbours[~wires.is_column[neighbours]])
    lateral = spins.dense_block(columns, columns) if wires.is_column[neighbours].any() else 0
    affinity = np.abs(weights @ weights.T + lateral)
    if not affinity.any():
        return columns
    affinity = (affinity / affinity.max()) ** 2
    fiedler = np.linalg.eigh(np.diag(affinity.sum(axis=1)) - affinity)[1][:, 1]
    return columns[np.argsort(fiedler if fiedler[0] < 0 else -fiedler, kind="stable")]
