"""The grid as a boundary sweep sees it: several slots to a site, and a row as two terms.

A row is diagonal in the columns, and a sum over its own two values r of a product over the sites:
Σᵣ Πᵧ terms[r, y, s]. Here s numbers the states of the slots in site y, as in ``spin_table``. A slot
with no column stays in the site, and the boundary does not depend on it.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bmnet.core.spins import spin_table
from bmnet.network.grid import Grid

SLOTS_PER_SITE = 5


@dataclass(frozen=True)
class Rows:
    """Consecutive rows in the order of a sweep.

    Attributes:
        terms: (rows, 2, sites, largest dimension), each at most 1 in size.
        log_scales: (rows,), what was taken out of the terms.
        ending: (rows, sites), a bit mask of the slots to sum over after each row.
    """

    terms: np.ndarray
    log_scales: np.ndarray
    ending: np.ndarray

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(self.terms[part], self.log_scales[part], self.ending[part])


class Fused:
    """A grid whose slots are grouped into sites."""

    def __init__(self, grid: Grid, slots_per_site: int) -> None:
        self.grid, self.layout = grid, grid.layout
        self.height, width = grid.layout.shape
        self.slots = site_slots(width, slots_per_site)
        self.dims = np.array([2 ** (slots.stop - slots.start) for slots in self.slots])
        self.tables = [spin_table(slots.stop - slots.start) for slots in self.slots]
        # Gathers each site's slots to the right end of a padded axis, as the lowest bits.
        self._bits = int(self.dims.max()).bit_length() - 1
        padded = np.array([np.arange(part.stop - self._bits, part.stop) for part in self.slots])
        self._present = padded >= np.array([[part.start] for part in self.slots])
        self._padded = np.where(self._present, padded, 0)

    @property
    def middle(self) -> int:
        """The number of rows that the upper boundary absorbs."""
        return (self.height + 1) // 2

    def bit_masks(self, chosen: np.ndarray) -> np.ndarray:
        """Pack a boolean axis over the slots into a number for each site."""
        return (chosen[..., self._padded] & self._present) @ (1 << np.arange(self._bits)[::-1])

    def ending(self, xs: np.ndarray, downward: bool) -> np.ndarray:
        """Mask the slots whose column the sweep leaves behind after each of these rows."""
        return self._ends[downward][xs]

    def crossing(self, cut: int) -> np.ndarray:
        """Mask the slots whose column joins the first ``cut`` rows to the others."""
        return (self.layout.column_at[cut - 1] >= 0) & ~self._ends[True][cut - 1]

    def rows(self, xs: np.ndarray, downward: bool) -> Rows:
        grid, table = self.grid, spin_table(self._bits)
        signs = np.array([1.0, -1.0])[:, None]
        pulls = grid.fields[xs, None] + signs * grid.couplings[xs, None]
        logs = (pulls[:, :, self._padded] * self._present) @ table.T
        for row in np.flatnonzero(self.layout.tie[xs] >= 0):
            site, bit = np.argwhere((self._padded == self.layout.tie[xs[row]]) & self._present)[0]
            logs[row, :, site][table[:, bit] != signs] = -np.inf
        peaks = logs.real.max(axis=3)
        weights = peaks.sum(axis=2) + grid.row_fields[xs, None] * signs.T
        log_scales = weights.real.max(axis=1)
        logs += ((weights - log_scales[:, None])[:, :, None] / len(self.dims) - peaks)[..., None]
        return Rows(np.exp(logs), log_scales, self.bit_masks(self.ending(xs, downward)))

    @cached_property
    def _ends(self) -> dict[bool, np.ndarray]:
        layout, x = self.layout, np.arange(self.height)[:, None]
        closed = (layout.column_at >= 0) & ~layout.wires.is_open[layout.column_at]
        return {
            True: closed & (layout.stop[layout.column_at] == x + 1),
            False: closed & (layout.start[layout.column_at] == x),
        }


def site_slots(width: int, slots_per_site: int) -> list[slice]:
    """Split the slots as evenly as possible."""
    count = -(-width // slots_per_site)
    return [slice(a, b) for a, b in pairwise(width * i // count for i in range(count + 1))]


def bond_limits(dims: np.ndarray, rows: int, max_bond: int) -> np.ndarray:
    """The largest bond that a boundary can have after so many rows, the two ends included."""
    bits = np.concatenate([[0], np.cumsum(np.log2(dims))])
    return np.minimum(
        2 ** np.minimum(np.minimum(bits, bits[-1] - bits), min(rows, 50)), min(max_bond, 2**50)
    ).astype(np.int64)
