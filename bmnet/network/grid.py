"""The numbers at each site of a layout."""

from dataclasses import dataclass

import numpy as np

from bmnet.core.spins import Spins
from bmnet.network.gauge import end_fields, row_means
from bmnet.network.layout import Layout


@dataclass(frozen=True, eq=False)
class Grid:
    """With row value r and column value c, site (x, y) is exp(couplings r c + fields c).

    Attributes:
        couplings, fields: (rows, slots), zero where no column passes.
        row_fields: (rows,), zero for a tied row, whose column carries the field.
    """

    spins: Spins
    layout: Layout
    couplings: np.ndarray
    fields: np.ndarray
    row_fields: np.ndarray


def fill_grid(spins: Spins, layout: Layout) -> Grid:
    """Put the parameters on the sites; a preconditioned layout also gets the gauge."""
    wires = layout.wires
    crossings = layout.x[wires.pair_row], layout.slot[wires.pair_column]
    couplings = np.zeros(layout.shape, spins.fields.dtype)
    couplings[crossings] = spins.couplings
    if layout.preconditioned:
        # Take each row's linear part out, and hand the total back: to the ends, then evenly.
        linear = spins.couplings.real * row_means(spins, wires)[wires.pair_row]
        total = spins.fields + np.bincount(wires.pair_column, linear, spins.size)
        closed = wires.is_column & ~wires.is_open
        at_ends = end_fields(total) * closed
        shares = (total - 2 * at_ends) / np.where(wires.is_column, layout.stop - layout.start, 1)
        fields = np.append(shares, 0)[layout.column_at]
        for x in (layout.start, layout.stop - 1):
            fields[x[closed], layout.slot[closed]] += at_ends[closed]
        fields[crossings] -= linear
    else:
        fields = np.zeros_like(couplings)
        columns = wires.is_column
        fields[layout.start[columns], layout.slot[columns]] = spins.fields[columns]
    row_fields = np.where(layout.tie < 0, spins.fields[layout.rows], 0)
    return Grid(spins, layout, couplings, fields, row_fields)
