"""The visible units as a matrix product state, and its entanglement.

The visible units run as columns that stay open, and one boundary sweeps the whole grid, from the
deepest rows to those that touch them. What is left is the MPS.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import entr

from bmnet.errors import warn_inaccurate
from bmnet.model.canonical import Canonical
from bmnet.model.inputs import check_count
from bmnet.model.spins import Spins
from bmnet.network.fused import Edge, Fused
from bmnet.network.grid import fill_grid
from bmnet.network.layout import Layout, plan_layout
from bmnet.queries.mps_checks import distance_at_modes, reordered, squared_distance
from bmnet.queries.network import with_visible_wires
from bmnet.runtime.tasks import map_tasks
from bmnet.runtime.threads import serial_blas
from bmnet.sweep.sweeper import Sweeper, breakdown

if TYPE_CHECKING:
    from quimb.tensor import MatrixProductState

# A squared distance from the true state, relative to its norm, above which truncation matters.
_TOLERATED = 1e-3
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

    sweeper = Sweeper(check_count(max_bond, "max_bond"))
    spins, units = with_visible_wires(model)
    spins = spins.pruned
    layout = plan_layout(spins, precondition=True, is_open=model.visible[units])
    edge = _checked_sweep(spins, layout, sweeper)
    arrays = [basis.T @ site for basis, site in zip(model.leg_bases(), edge.sites, strict=True)]
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    mps = qtn.MatrixProductState(arrays, shape="lpr")
    log_scale = edge.log_scale + spins.constant
    for site in range(mps.L):
        norm = mps[site].norm()
        if not 0 < norm < np.inf:
            raise breakdown("vanished", sweeper.max_bond)
        mps[site].modify(data=mps[site].data / norm)
        log_scale += np.log(norm)
        if site < mps.L - 1:
            mps.left_canonize_site(site)
    # The last row leaves bonds wider than the state's rank.
    mps.right_compress(cutoff=_ROUNDING, cutoff_mode="rel")
    mps[0].modify(data=mps[0].data * np.exp(log_scale - np.real(log_scale)))
    mps.exponent = float(np.real(log_scale) / np.log(10))
    return mps


def _checked_sweep(spins: Spins, layout: Layout, sweeper: Sweeper) -> Edge:
    fused = [Fused(fill_grid(spins, each), 1) for each in (layout, reordered(layout))]
    sweeper.over(fused[0]).refuse_if_out_of_reach(0)
    with serial_blas():
        edge, other = map_tasks(_sweep, sweeper, fused, label="Contracting")
        at_modes = distance_at_modes(spins, layout.wires.is_open, edge)
    doubt = np.max([edge.discarded, squared_distance(edge, other), at_modes])
    if not doubt <= _TOLERATED:
        warn_inaccurate(
            f"Truncation to max_bond={sweeper.max_bond} matters: the squared distance from the "
            f"true state is about {doubt:.2g} of its squared norm. Raise max_bond. If that does "
            "not help, the couplings are too strong for an MPS in floating point."
        )
    return edge


def _sweep(sweeper: Sweeper, fused: Fused) -> Edge:
    edge = sweeper.over(fused).absorb(fused.blank_edge(), np.arange(fused.height), downward=True)
    count = int(fused.layout.wires.is_open.sum())
    # The boundary no longer depends on the hidden slots, so either of their values will do.
    tail, log_scale = np.ones((1, 1)), edge.log_scale
    for site in edge.sites[count:][::-1]:
        tail = site[:, 0] @ tail
        norm = np.linalg.norm(tail)
        if not norm > 0:
            raise breakdown("vanished", sweeper.max_bond)
        tail, log_scale = tail / norm, log_scale + np.log(norm)
    return Edge([*edge.sites[: count - 1], edge.sites[count - 1] @ tail], log_scale, edge.discarded)
