"""Join the two outer sites at each end of a boundary while it absorbs rows.

An end site has one bond and not two, so it can hold twice the slots at the cost of an inner one.
That saves two truncations for each row, and what they would have discarded::

    A───A───A───A───A───A          AA───A───A───AA
    │   │   │   │   │   │    →     ││   │   │   ││
"""

import numpy as np

from bmnet.network.rows import Rows


class Ends:
    """``dims`` are those of the joined sites. At least two sites remain."""

    def __init__(self, dims: np.ndarray, wanted: bool) -> None:
        count, self._dims = len(dims), dims
        self._groups = [[y] for y in range(count)]
        if wanted and count >= 3:
            self._groups[-2:] = [[count - 2, count - 1]]
        if wanted and count >= 4:
            self._groups[:2] = [[0, 1]]
        self.dims = np.array([dims[group].prod() for group in self._groups])

    def join(self, sites: list[np.ndarray]) -> list[np.ndarray]:
        joined = []
        for y, *others in self._groups:
            site = sites[y]
            for other in (sites[z] for z in others):
                product = site.reshape(-1, len(other)) @ other.reshape(len(other), -1)
                site = product.reshape(len(site), -1, other.shape[2])
            joined.append(site)
        return joined

    def split(self, joined: list[np.ndarray]) -> list[np.ndarray]:
        """The outermost site becomes an identity, which loses nothing."""
        sites = []
        for group, site in zip(self._groups, joined, strict=True):
            a, b = self._dims[group[0]], self._dims[group[-1]]
            if len(group) == 1:
                sites += [site]
            elif group[0] == 0:
                sites += [np.eye(a, dtype=site.dtype)[None], site.reshape(a, b, -1)]
            else:
                sites += [site.reshape(-1, a, b), np.eye(b, dtype=site.dtype)[:, :, None]]
        return sites

    def terms(self, rows: Rows) -> tuple[list[np.ndarray], np.ndarray]:
        """Each joined site's terms, (rows, 2, dimension), and the ending slots, (rows, sites)."""
        terms, ending = [], rows.ending[:, [group[0] for group in self._groups]]
        for number, (y, *others) in enumerate(self._groups):
            part = rows.terms[:, :, y, : self._dims[y]]
            for z in others:
                part = part[..., None] * rows.terms[:, :, z, None, : self._dims[z]]
                ending[:, number] = ending[:, number] * self._dims[z] + rows.ending[:, z]
            terms.append(part.reshape(len(rows), 2, -1))
        return terms, np.ascontiguousarray(ending)
