"""Amplitudes and overlaps of quantum states, as partition functions with complex parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from bmnet.errors import InputError, warn_inaccurate
from bmnet.estimate import WARNING_ERROR, Estimate, complaint, warn_if_poor
from bmnet.methods.auto.method import Auto
from bmnet.methods.auto.routes import exact_row_route
from bmnet.methods.base import Method
from bmnet.methods.exact import Exact
from bmnet.methods.uncoupled import unless_uncoupled
from bmnet.model.canonical import Canonical
from bmnet.model.spins import Spins, clamped
from bmnet.queries.cancellation import REASON, is_noise, nudged, with_rounding
from bmnet.queries.network import with_visible_wires
from bmnet.queries.partition import estimate_of
from bmnet.queries.rows import patterns
from bmnet.runtime.threads import serial_blas

_LOG_ORTHOGONAL = -45.0


def log_amplitude(state: Canonical, visible: Any) -> np.ndarray:
    table = state.data_table(visible)
    logs = np.empty(len(table), complex)
    doubtful: list[int] = []
    for pattern in patterns(state, table):
        if not pattern.present.all():
            raise InputError(
                f"Row {pattern.rows[0]} has a missing value; an amplitude needs every visible spin."
            )
        problem = pattern.problem()
        method = unless_uncoupled(Exact(), pattern.rest)
        if isinstance(method, Exact):
            method = exact_row_route(problem, np.inf, moments=False) or method
        summer = method._row_summer(problem)
        for batch in pattern.batches():
            constants, fields = pattern.conditional.given(batch.states)
            sums = summer(fields).values
            logs[batch.rows] = np.where(batch.possible, constants + sums, -np.inf)
            if pattern.rest.is_complex and pattern.rest.couplings.any():
                noise = is_noise(sums, summer(nudged(fields)).values) & batch.possible
                doubtful += batch.rows[noise].tolist()
    if doubtful:
        warn_inaccurate(
            f"In {len(doubtful)} rows, first in row {doubtful[0]}, {REASON}. Those amplitudes are "
            "at most about as large as given; treat them as zero."
        )
    return logs[0] if len(logs) == 1 and np.ndim(visible) == 1 else logs


def log_norm_squared(state: Canonical, method: Method) -> float:
    estimate = _log_overlap(state, state, method)
    warn_if_poor(estimate, "ln <psi|psi>")
    return estimate.value


def fidelity(bra: Canonical, ket: Canonical, method: Method) -> float:
    if bra.count_visible() != ket.count_visible():
        raise InputError(
            f"A fidelity needs states of the same spins, but these have {bra.count_visible()} and "
            f"{ket.count_visible()} visible ones."
        )
    if (bra.clamps[bra.visible] * ket.clamps[ket.visible] < 0).any():
        return 0.0
    if isinstance(method, Auto):
        method = Auto(tol=method.tol, seconds=method.seconds / 3, seed=method.seed)
    pairs = (bra, ket), (bra, bra), (ket, ket)
    across, *norms = (_log_overlap(*pair, method) for pair in pairs)
    log_fidelity = 2 * across.value - norms[0].value - norms[1].value
    if REASON in across.details.get("reasons", ()) and log_fidelity < _LOG_ORTHOGONAL:
        across = replace(across, error=0.0, reliable=True)  # zero, as nearly as floats can tell
    messages = [complaint(estimate, "A logarithm in the fidelity") for estimate in (across, *norms)]
    error = 2 * across.error + norms[0].error + norms[1].error
    if any(messages):
        warn_inaccurate(next(filter(None, messages)))
    elif error > WARNING_ERROR:
        warn_inaccurate(
            f"ln of the fidelity may be off by about {error:.2g}. Raise max_bond or seconds."
        )
    return float(np.exp(log_fidelity))


def _log_overlap(bra: Canonical, ket: Canonical, method: Method) -> Estimate:
    if getattr(method, "data", None) is not None:
        raise InputError(
            "AIS(data=...) is for a BoltzmannMachine; leave data out for a Wavefunction."
        )
    spins = _sandwich(bra, ket)
    estimate = estimate_of(spins, method)
    if spins.is_complex and spins.couplings.any() and estimate.error == 0:
        with serial_blas():
            return with_rounding(estimate, spins, method)
    return estimate


def _sandwich(bra: Canonical, ket: Canonical) -> Spins:
    """The system whose Z is ⟨bra|ket⟩: two copies of hidden spins on one set of visible ones."""
    (left, left_units), (right, right_units) = with_visible_wires(bra), with_visible_wires(ket)
    shared, hidden = np.flatnonzero(bra.visible[left_units]), ~ket.visible[right_units]
    place = np.empty(right.size, int)
    place[~hidden], place[hidden] = shared, left.size + np.arange(hidden.sum())
    fields = np.pad(left.fields.conj(), (0, hidden.sum())).astype(
        np.result_type(left.fields, right.fields)
    )
    fields[place] += right.fields
    spins = Spins.from_pairs(
        np.conj(left.constant) + right.constant,
        fields,
        np.concatenate([left.first, place[right.first]]),
        np.concatenate([left.second, place[right.second]]),
        np.concatenate([left.couplings.conj(), right.couplings]),
    )
    clamps = np.zeros(spins.size)
    clamps[shared] = np.sign(bra.clamps[bra.visible] + ket.clamps[ket.visible])
    return clamped(spins, clamps)
