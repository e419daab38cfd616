"""The grid as a quimb ``TensorNetwork2D``, one tensor for each site::

          up
           │
    left ──T── right        δ(up, down) δ(left, right) exp(J r c + h c)
           │
          down

A bond has dimension 2 where a wire passes, running (+1, −1), and dimension 1 elsewhere.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import quimb.tensor as qtn

from bmnet.network.grid import Grid

_SIGNS = np.array([1.0, -1.0])
# Sites keep their scale up to this many nats, so that a Z within the range of a float can be
# contracted without strip_exponent.
_SITE_RANGE = 20.0
_PASSING, _ENDING = np.eye(2), np.ones((2, 1))

Leg = tuple[str, np.ndarray]
"""The name of an open index, and the 2 × 2 matrix from (+1, −1) to it."""


def as_grid_network(tensors: Sequence[qtn.Tensor], rows: int, width: int) -> qtn.TensorNetwork2D:
    return qtn.TensorNetwork(tensors, virtual=True).view_as_(
        qtn.TensorNetwork2D, site_tag_id="I{},{}", x_tag_id="X{}", y_tag_id="Y{}", Lx=rows, Ly=width
    )


def site_tags(x: int, y: int) -> list[str]:
    return [f"I{x},{y}", f"X{x}", f"Y{y}"]


def scalar_network(log_value: complex) -> qtn.TensorNetwork2D:
    """The network of a model with no free unit."""
    site = qtn.Tensor(np.exp(log_value - log_value.real), (), site_tags(0, 0))
    network = as_grid_network([site], 1, 1)
    network.exponent = log_value.real / np.log(10)
    return network


def tensor_network(
    grid: Grid, spin_tags: Sequence[Sequence[str]], legs: Mapping[int, Leg]
) -> qtn.TensorNetwork2D:
    """Build the network, with each spin's tags along its wires, and these open legs."""
    layout = grid.layout
    height, width = layout.shape
    row_at, column_at, log_sites = _log_sites(grid)
    peaks = log_sites.real.max(axis=(2, 3))
    stripped = np.where(np.abs(peaks) > _SITE_RANGE, peaks, 0)
    values = np.exp(log_sites - stripped[:, :, None, None])
    prefix = qtn.rand_uuid()
    tensors = []
    # With a border of −1, a wire passes to a neighbour exactly where that has the same spin.
    rows, columns = (np.pad(at, (0, 1), constant_values=-1).tolist() for at in (row_at, column_at))
    for x in range(height):
        for y in range(width):
            row, column = rows[x][y], columns[x][y]
            has_row, has_column = row >= 0, column >= 0
            up, down = (has_column and columns[x + step][y] == column for step in (-1, 1))
            left, right = (has_row and rows[x][y + step] == row for step in (-1, 1))
            # Each end is the axis of (r, c) that it copies, its index, and the matrix between them.
            ends = []
            if x > 0:
                ends.append((1, f"{prefix}v{x},{y}", _end(up)))
            if x < height - 1:
                ends.append((1, f"{prefix}v{x + 1},{y}", _end(down)))
            if y > 0:
                ends.append((0, f"{prefix}h{x},{y}", _end(left)))
            if y < width - 1:
                ends.append((0, f"{prefix}h{x},{y + 1}", _end(right)))
            if column in legs and not up:
                ends.append((1, *legs[column]))
            if row in legs and not left and layout.slot[row] < 0:
                ends.append((0, *legs[row]))
            data = values[x, y, : 1 + has_row, : 1 + has_column]
            tags = site_tags(x, y)
            tags += spin_tags[row] if has_row else []
            tags += spin_tags[column] if has_column else []
            tensors.append(qtn.Tensor(_attach(data, ends), [end[1] for end in ends], tags))
    network = as_grid_network(tensors, height, width)
    network.exponent = float(stripped.sum() / np.log(10))
    return network


def _end(passes: bool) -> np.ndarray:
    return _PASSING if passes else _ENDING


def _attach(data: np.ndarray, ends: list[tuple[int, str, np.ndarray]]) -> np.ndarray:
    operands: list = [data, [0, 1]]
    for number, (axis, _, matrix) in enumerate(ends):
        operands += [matrix[: data.shape[axis]], [axis, 2 + number]]
    return np.einsum(*operands, list(range(2, 2 + len(ends))))


def _log_sites(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spins of the row and of the column at each site, or −1, and its ln as (x, y, r, c)."""
    layout, spins, wires = grid.layout, grid.spins, grid.layout.wires
    rows, (left, right), x = np.flatnonzero(wires.is_row), layout.row_spans, layout.x
    row_at, band = np.full(layout.shape, -1), np.empty(layout.shape[0], int)
    band[x[rows]] = layout.band[rows]
    for row in rows:
        row_at[x[row], left[row] : right[row] + 1] = row
    fields = (grid.fields / np.bincount(band)[:, None])[band]
    logs = np.zeros((*layout.shape, 2, 2), fields.dtype)
    logs += fields[:, :, None, None] * _SIGNS + spins.constant / fields.size
    crossings = x[wires.pair_row], layout.slot[wires.pair_column]
    logs[crossings] += spins.couplings[:, None, None] * np.outer(_SIGNS, _SIGNS)
    tied, plain = rows[wires.is_column[rows]], rows[~wires.is_column[rows]]
    logs[x[plain], left[plain]] += spins.fields[plain, None, None] * _SIGNS[:, None]
    logs[x[tied], layout.slot[tied], 0, 1] = logs[x[tied], layout.slot[tied], 1, 0] = -np.inf
    return row_at, layout.column_at[band], logs
