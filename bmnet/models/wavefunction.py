"""Quantum states on layer graphs."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from bmnet.core.solver import Method
from bmnet.errors import InputError
from bmnet.formats.wavefunctions import netket_graph, read_wf
from bmnet.graph.builders import chain_of_arrays
from bmnet.methods.registry import method_from
from bmnet.models.layered import Layered
from bmnet.queries import overlap

if TYPE_CHECKING:
    from quimb.tensor import TensorNetwork2D


class Wavefunction(Layered):
    """A neural quantum state, ψ(v) = Σₕ weight(v, h), with parameters that may be complex.

    Args:
        graph: A layer graph as for :class:`BoltzmannMachine`. Its units are spins.

    Example:
        >>> from bmnet import DBM
        >>> Wavefunction(DBM([6, 3, 2], seed=0).graph)
        <Wavefunction v=6 h1=3 h2=2, spin units>
    """

    _allows_complex = True

    def _adopt(self, graph: nx.DiGraph) -> None:
        if isinstance(graph, nx.Graph) and "units" not in graph.graph:
            graph = graph.copy()
            graph.graph["units"] = "spin"
        super()._adopt(graph)
        if self._model.units != "spin":
            raise InputError('A Wavefunction has spin units. Pass model.with_units("spin").graph.')
        self._model.count_visible()

    @classmethod
    def from_arrays(cls, weights: Sequence[Any], biases: Sequence[ArrayLike]) -> Self:
        """Build a chain from two lists, as :meth:`DBM.from_arrays` does.

        Example:
            >>> Wavefunction.from_arrays([[[0.5j], [0.5j]]], [[0, 0], [0]])
            <Wavefunction v=2 h1=1, spin units>
        """
        return cls(chain_of_arrays(weights, biases, "spin"))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open one of Carleo and Troyer's ``.wf`` files: ψ(v) = exp(a·v) Πⱼ cosh(bⱼ + Wⱼ·v)."""
        return cls(read_wf(path))

    @classmethod
    def from_netket(cls, parameters: Mapping[str, Any]) -> Self:
        """Take the parameters of NetKet's ``RBM``, with the same amplitudes.

        Example:
            >>> dense = {"kernel": np.zeros((4, 2)), "bias": np.zeros(2)}
            >>> Wavefunction.from_netket({"Dense": dense})
            <Wavefunction v=4 h1=2, spin units>
        """
        return cls(netket_graph(parameters))

    def to_tensor_network(
        self, *, open_visible: bool = True, precondition: bool = False
    ) -> "TensorNetwork2D":
        """Return ψ as a 2D network with the open legs ``k0``, ``k1``, …, which run (+1, −1).

        All else is as in :meth:`BoltzmannMachine.to_tensor_network`.

        Example:
            >>> psi = Wavefunction.from_arrays([[[0.5j], [0.5j]]], [[0, 0], [0]])
            >>> sorted(psi.to_tensor_network().outer_inds())
            ['k0', 'k1']
        """
        return super().to_tensor_network(open_visible=open_visible, precondition=precondition)

    def log_amplitude(self, v: ArrayLike) -> np.ndarray:
        """Return the complex ln ψ(v), exactly, for ±1 states of shape (rows, n_visible).

        The shape is (rows,), or a scalar for one state of shape (n_visible,). The imaginary part is
        the phase, up to multiples of 2π.

        Example:
            >>> psi = Wavefunction.from_arrays([], [[0.5j]])
            >>> psi.log_amplitude([[1], [-1]]).imag
            array([ 0.5, -0.5])
        """
        return overlap.log_amplitude(self._model, v)

    def log_norm_squared(
        self, max_bond: int | None = None, *, method: Method | str | None = None
    ) -> float:
        """Return ln ⟨ψ|ψ⟩ = ln Σᵥ abs(ψ(v))². Warns as :meth:`BoltzmannMachine.log_z` does.

        Example:
            >>> round(Wavefunction.from_arrays([], [[0.5j]]).log_norm_squared(), 6)  # ln 2
            0.693147
        """
        return overlap.log_norm_squared(self._model, method_from(max_bond, method))

    def fidelity(
        self,
        other: "Wavefunction",
        max_bond: int | None = None,
        *,
        method: Method | str | None = None,
    ) -> float:
        """Return abs(⟨ψ|φ⟩)² / (⟨ψ|ψ⟩ ⟨φ|φ⟩). Warns as :meth:`BoltzmannMachine.log_z` does.

        Example:
            >>> up, flat = (Wavefunction.from_arrays([], [[bias]]) for bias in (20, 0))
            >>> round(up.fidelity(flat), 6)
            0.5
        """
        if not isinstance(other, Wavefunction):
            raise InputError(f"fidelity needs another Wavefunction, not {type(other).__name__}.")
        return overlap.fidelity(self._model, other._model, method_from(max_bond, method))
