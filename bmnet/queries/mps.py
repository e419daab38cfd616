"""The visible units as a matrix product state, and its entanglement.

The visible units run as columns that stay open, and one boundary sweeps the whole grid, from the
deepest rows to those that touch them. What is left is the MPS.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import entr

from bmnet.core.spins import Spins
from bmnet.diagnostics.findings import StateDistance
from bmnet.diagnostics.verdict import judge
from bmnet.errors import warn_inaccurate
from bmnet.graph.canonical import Canonical
from bmnet.graph.inputs import check_count
from bmnet.methods.boundary.mps import BoundaryMPS
from bmnet.methods.boundary.sweep import Sweep, SweepOptions, breakdown
from bmnet.network.cells import UP, Cells
from bmnet.network.grid import fill_grid
from bmnet.network.layout import Layout
from bmnet.network.planning import plan_layout
from bmnet.queries.mps_checks import distance_at_modes, reordered, squared_distance
from bmnet.queries.network import with_visible_wires
from bmnet.runtime.progress import advance
from bmnet.runtime.tasks import map_tasks
from bmnet.runtime.threads import serial_blas

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# Singular values this far below the largest are rounding errors.
_ROUNDING = 1e-14
# Beyond 10 to this power the squared norm leaves the range of a float.
_LARGEST_EXPONENT = 140


def to_mps(model: Canonical, max_bond: Any) -> "MatrixProductState":
    """The scale sits in the tensors if it fits there, and otherwise in ``exponent``."""
    mps = _unit_mps(model, max_bond)
    if abs(mps.exponent) < _LARGEST_EXPONENT:
        mps[0].modify(data=mps[0].data * 10.0**mps.exponent)
        mps.exponent = 0.0
    return mps


def entanglement_entropy(model: Canonical, max_bond: Any) -> np.ndarray:
    mps = _unit_mps(model, max_bond)
    mps.exponent = 0.0
    centre = {"cur_orthog": (0, 0)}
    spectra = (mps.schmidt_values(cut, info=centre) for cut in range(1, mps.L))
    return np.array([entr(spectrum / spectrum.sum()).sum() for spectrum in spectra])


def _unit_mps(model: Canonical, max_bond: Any) -> "MatrixProductState":
    """Tensors of unit norm, canonical about the first site, with the scale in ``exponent``."""
    import quimb.tensor as qtn

    options = SweepOptions(check_count(max_bond, "max_bond"))
    spins, units = with_visible_wires(model)
    spins = spins.pruned
    layout = plan_layout(spins, precondition=True, is_open=model.visible[units])
    boundary = _checked_sweep(spins, layout, options)
    arrays = [basis.T @ site for basis, site in zip(model.leg_bases(), boundary.sites, strict=True)]
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    mps = qtn.MatrixProductState(arrays, shape="lpr")
    log_scale = boundary.log_scale.real + spins.constant
    for site in range(mps.L):
        norm = mps[site].norm()
        if not 0 < norm < np.inf:
            raise breakdown("vanished", options.max_bond)
        mps[site].modify(data=mps[site].data / norm)
        log_scale += np.log(norm)
        if site < mps.L - 1:
            mps.left_canonize_site(site)
    # The last row leaves bonds wider than the state's rank.
    mps.right_compress(cutoff=_ROUNDING, cutoff_mode="rel")
    mps[0].modify(data=mps[0].data * np.exp(log_scale - np.real(log_scale)))
    mps.exponent = float(np.real(log_scale) / np.log(10))
    return mps


def _checked_sweep(spins: Spins, layout: Layout, options: SweepOptions) -> BoundaryMPS:
    sweeps = [
        Sweep(fill_grid(spins, each), Cells(each), options) for each in (layout, reordered(layout))
    ]
    sweeps[0].refuse_if_out_of_reach(0)
    with serial_blas():
        boundary, other = map_tasks(_to_the_bottom, None, sweeps, label="Contracting")
        at_modes = distance_at_modes(spins, layout.wires.is_open, boundary)
    distance = np.max([boundary.discarded, squared_distance(boundary, other), at_modes])
    for reason in judge(StateDistance(distance)).reasons:
        warn_inaccurate(
            f"Truncation to max_bond={options.max_bond} matters: {reason}. Raise max_bond. If that "
            "does not help, the couplings are too strong for an MPS in floating point."
        )
    return boundary


def _to_the_bottom(_: None, sweep: Sweep) -> BoundaryMPS:
    boundary = BoundaryMPS()
    for step in range(sweep.cells.steps):
        boundary = sweep.absorb(boundary, step, UP)
        advance(1 / sweep.cells.steps)
    return boundary
