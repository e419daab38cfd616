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
    left, right = _row_spans(grid)
    log_sites = _log_sites(grid, left)
    peaks = log_sites.real.max(axis=(2, 3))
    stripped = np.where(np.abs(peaks) > _SITE_RANGE, peaks, 0)
    values = np.exp(log_sites - stripped[:, :, None, None])
    prefix = qtn.rand_uuid()
    tensors = []
    for x, row in enumerate(layout.rows.tolist()):
        for y, column in enumerate(layout.column_at[x].tolist()):
            has_row, has_column = left[x] <= y <= right[x], column >= 0
            # Each end is the axis of (r, c) that it copies, its index, and the matrix between them.
            ends = []
            if x > 0:
                ends.append((1, f"{prefix}v{x},{y}", _end(has_column and x > layout.start[column])))
            if x < height - 1:
                passes = has_column and x + 1 < layout.stop[column]
                ends.append((1, f"{prefix}v{x + 1},{y}", _end(passes)))
            if y > 0:
                ends.append((0, f"{prefix}h{x},{y}", _end(has_row and y > left[x])))
            if y < width - 1:
                ends.append((0, f"{prefix}h{x},{y + 1}", _end(has_row and y < right[x])))
            if column in legs and x == layout.start[column]:
                ends.append((1, *legs[column]))
            if row in legs and y == left[x] and layout.tie[x] < 0:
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


def _row_spans(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The first and last slot of each row; a row that meets nothing sits in slot 0."""
    layout = grid.layout
    rows, columns = layout.wires.meetings
    left, right = np.full(layout.shape[0], layout.shape[1]), np.zeros(layout.shape[0], int)
    np.minimum.at(left, layout.x[rows], layout.slot[columns])
    np.maximum.at(right, layout.x[rows], layout.slot[columns])
    return np.minimum(left, right), right


def _log_sites(grid: Grid, left: np.ndarray) -> np.ndarray:
    """ln of every site, as (x, y, r, c)."""
    logs = grid.couplings[:, :, None, None] * np.outer(_SIGNS, _SIGNS)
    logs += grid.fields[:, :, None, None] * _SIGNS + grid.spins.constant / grid.fields.size
    logs[np.arange(len(left)), left] += grid.row_fields[:, None, None] * _SIGNS[:, None]
    tied = np.flatnonzero(grid.layout.tie >= 0)
    logs[tied, grid.layout.tie[tied], 0, 1] = logs[tied, grid.layout.tie[tied], 1, 0] = -np.inf
    return logs
