"""The fields along the columns of a layout."""

from dataclasses import dataclass

import numpy as np

from bmnet.core.spins import Spins
from bmnet.network.gauge import end_fields, row_means
from bmnet.network.layout import Layout


@dataclass(frozen=True, eq=False)
class Grid:
    """A system on a layout. A coupling sits at its crossing, and an untied row has its own field.

    Attributes:
        fields: (bands, slots). Those along a column add up to the field of its spin.
    """

    spins: Spins
    layout: Layout
    fields: np.ndarray


def fill_grid(spins: Spins, layout: Layout, means: np.ndarray | None = None) -> Grid:
    """A preconditioned layout gets the gauge in which the rows have these ``means``, by spin."""
    wires = layout.wires
    if not layout.preconditioned:
        fields, columns = np.zeros(layout.column_at.shape, spins.fields.dtype), wires.is_column
        fields[layout.start[columns], layout.slot[columns]] = spins.fields[columns]
        return Grid(spins, layout, fields)
    # Take each row's linear part out, and hand the total back: to the ends, then evenly.
    means = row_means(spins, wires) if means is None else means
    linear = spins.couplings.real * means[wires.pair_row]
    total = spins.fields + np.bincount(wires.pair_column, linear, spins.size)
    closed = wires.is_column & ~wires.is_open
    at_ends = end_fields(total) * closed
    shares = (total - 2 * at_ends) / np.where(wires.is_column, layout.stop - layout.start, 1)
    fields = np.append(shares, 0)[layout.column_at]
    for band in (layout.start, layout.stop - 1):
        fields[band[closed], layout.slot[closed]] += at_ends[closed]
    crossings = layout.band[wires.pair_row] * fields.shape[1] + layout.slot[wires.pair_column]
    fields -= np.bincount(crossings, linear, fields.size).reshape(fields.shape)
    return Grid(spins, layout, fields)
