"""Amplitudes and overlaps of quantum states, as partition functions with complex parameters."""

from typing import Any, NoReturn

import numpy as np

from bmnet.core.estimate import LogZ, Verdict
from bmnet.core.solver import Method, Solver, System
from bmnet.core.spins import Spins, clamped
from bmnet.diagnostics.verdict import is_cancellation, warn_if_poor
from bmnet.errors import InputError, warn_inaccurate
from bmnet.graph.canonical import Canonical
from bmnet.methods.auto.choice import exact_solver
from bmnet.queries.cases import log_weights, patterns
from bmnet.queries.network import with_visible_wires
from bmnet.queries.partition import log_z_of

# A fidelity below this is zero, as nearly as floats can tell.
_LOG_ORTHOGONAL = -45.0


def log_amplitude(state: Canonical, visible: Any) -> np.ndarray:
    table = state.data_table(visible)
    groups = list(patterns(state, table))
    for pattern in groups:
        if not pattern.present.all():
            raise InputError(
                f"Row {pattern.cases[0]} has a missing value; an amplitude needs every visible "
                "spin."
            )

    def choose(system: System) -> Solver:
        solver = exact_solver(system)
        assert solver is not None  # with no time limit, a method refuses for itself
        return solver

    logs = log_weights(groups, len(table), choose, complex)
    doubtful = np.flatnonzero(np.isinf(logs.errors))
    if len(doubtful):
        warn_inaccurate(
            f"In {len(doubtful)} rows, first in row {doubtful[0]}, amplitudes are unreliable: "
            f"{logs.doubts[0].reason}. They are at most about as large as given; treat them as "
            "zero."
        )
    return logs.values[0] if len(table) == 1 and np.ndim(visible) == 1 else logs.values


def log_norm_squared(state: Canonical, method: Method) -> float:
    result = _log_overlap(state, state, method, 1)
    warn_if_poor(result.verdict, "ln <psi|psi>", method.remedy)
    return result.value


def fidelity(bra: Canonical, ket: Canonical, method: Method) -> float:
    if bra.count_visible() != ket.count_visible():
        raise InputError(
            f"A fidelity needs states of the same spins, but these have {bra.count_visible()} and "
            f"{ket.count_visible()} visible ones."
        )
    if (bra.clamps[bra.visible] * ket.clamps[ket.visible] < 0).any():
        return 0.0
    pairs = (bra, ket), (bra, bra), (ket, ket)
    across, left, right = (_log_overlap(*pair, method, 1 / 3) for pair in pairs)
    log_fidelity = 2 * across.value - left.value - right.value
    if is_cancellation(across.verdict) and log_fidelity < _LOG_ORTHOGONAL:
        across = across.with_verdict(Verdict())
    error = 2 * across.error + left.error + right.error
    verdict = Verdict(error, across.doubts or left.doubts or right.doubts)
    warn_if_poor(verdict, "ln of the fidelity", method.remedy)
    return float(np.exp(log_fidelity))


def _log_overlap(bra: Canonical, ket: Canonical, method: Method, share: float) -> LogZ:
    return log_z_of(System(_sandwich(bra, ket), share=share, read_data=_refuse_data), method)


def _refuse_data(_: Any) -> NoReturn:
    raise InputError("AIS(data=...) is for a BoltzmannMachine; leave data out for a Wavefunction.")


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
