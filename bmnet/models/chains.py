"""The two usual shapes of a model, with the layers "v", "h1", "h2", ..."""

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from bmnet.graph.builders import chain_of_arrays, chain_of_sizes, with_random_parameters
from bmnet.models.machine import BoltzmannMachine


class DBM(BoltzmannMachine):
    """A deep Boltzmann machine: a chain of layers, with random parameters.

    Args:
        sizes: The layers' sizes, from the visible one up.
        units: ``"spin"`` (−1, +1) or ``"binary"`` (0, 1).
        scale: The standard deviation of weights and biases, by default (number of units)^−½.
        seed: For ``numpy.random.default_rng``, which draws all weights and then all biases.

    Example:
        >>> DBM([20, 20, 20], seed=0)
        <DBM v=20 h1=20 h2=20, spin units>
    """

    _kind = "DBM"

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        units: str = "spin",
        scale: float | None = None,
        seed: Any = None,
    ) -> None:
        super().__init__(with_random_parameters(chain_of_sizes(sizes), units, scale, seed))

    @classmethod
    def from_arrays(
        cls, weights: Sequence[Any], biases: Sequence[ArrayLike], *, units: str
    ) -> Self:
        """Build a chain from two lists, from the visible layer up.

        ``weights[k]`` has shape (size of layer k, size of layer k + 1).

        Example:
            >>> DBM.from_arrays([[[1], [2]], [[3]]], [[0, 0], [0], [0]], units="binary")
            <DBM v=2 h1=1 h2=1, binary units>
        """
        return cls._from_graph(chain_of_arrays(weights, biases, units))


class RBM(BoltzmannMachine):
    """A restricted Boltzmann machine with random parameters: ln weight = a·v + b·h + vᵀWh.

    ``units``, ``scale`` and ``seed`` are as for :class:`DBM`.

    Example:
        >>> RBM(784, 15, units="binary", seed=0)
        <RBM v=784 h1=15, binary units>
    """

    _kind = "RBM"

    def __init__(
        self,
        n_visible: int,
        n_hidden: int,
        *,
        units: str = "spin",
        scale: float | None = None,
        seed: Any = None,
    ) -> None:
        super().__init__(
            with_random_parameters(chain_of_sizes([n_visible, n_hidden]), units, scale, seed)
        )

    @classmethod
    def from_arrays(
        cls, weights: Any, visible_bias: ArrayLike, hidden_bias: ArrayLike, *, units: str
    ) -> Self:
        """Build an RBM from ``weights`` of shape (n_visible, n_hidden) and two bias vectors.

        Example:
            >>> round(RBM.from_arrays([[1]], [0], [0], units="binary").log_z(), 6)  # ln(3 + e)
            1.743668
        """
        return cls._from_graph(chain_of_arrays([weights], [visible_bias, hidden_bias], units))
