"""Look for the modes of a model without its network, to catch an estimate that has missed one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import entr

from bmnet.model.spins import Spins, log_2cosh
from bmnet.network.structure import structure_of
from bmnet.runtime.progress import advance

_RESTARTS, _COOLING_SWEEPS, _MEAN_FIELD_SWEEPS = 32, 12, 8
_CLIMBS, _CLIMB_ENTRIES = 24, 3e7
# Only spins with couplings this strong in total can hold mean field in a poor state.
_STICKY = 1.0


@dataclass(frozen=True)
class Modes:
    """Product distributions, as means (modes, spins), and lower bounds on ln Z from each."""

    means: np.ndarray
    bounds: np.ndarray

    @property
    def bound(self) -> float:
        return float(self.bounds.max())

    def distinct(self, count: int) -> np.ndarray:
        """The means of up to so many different modes, the best first."""
        best_first = self.means[np.argsort(-self.bounds, kind="stable")]
        firsts: dict[bytes, int] = {}
        for i, rounded in enumerate(np.round(2 * best_first).astype(np.int8)):
            firsts.setdefault(rounded.tobytes(), i)
        return best_first[list(firsts.values())[:count]]

    def contradict(self, value: float, error: float) -> list[str]:
        """Give the reason, if the bound proves an estimate wrong."""
        if self.bound <= value + 3 * error:
            return []
        return [f"a variational lower bound, {self.bound:.4f}, lies above the estimate"]


class ModeFinder:
    """The couplings prepared for searches; of complex parameters, only the real parts count."""

    def __init__(self, spins: Spins) -> None:
        if spins.is_complex:
            spins = Spins(0.0, spins.fields.real, spins.first, spins.second, spins.couplings.real)
        self._spins = spins
        self._classes = structure_of(spins).classes
        everything = np.arange(spins.size)
        self._blocks = []
        for members in self._classes:
            others = np.delete(everything, members)
            self._blocks.append((members, others, spins.block(members, others)))

    def find(
        self, spins: Spins, rng: np.random.Generator, hints: np.ndarray | None = None
    ) -> Modes:
        """Search from random states and from the means in ``hints``, under these fields."""
        fields = spins.fields.real[:, None]
        # Every density of ones is tried, since trained binary units are often mostly off.
        tilts = np.linspace(-1, 1, _RESTARTS)
        means = np.where(rng.uniform(-1, 1, (spins.size, _RESTARTS)) < tilts, 1.0, -1.0)
        # Half of the starts are cooled slowly, and the others quenched where they are.
        for beta in np.geomspace(0.1, 1, _COOLING_SWEEPS):
            cooled = means[:, ::2]
            for members, others, block in self._blocks:
                pulls = np.tanh(beta * (fields[members] + block @ cooled[others]))
                cooled[members] = np.where(rng.uniform(-1, 1, pulls.shape) < pulls, 1.0, -1.0)
            advance()
        means = self._relax(fields, means if hints is None else np.hstack([means, hints.T]))
        if np.bincount(self._spins.first, self._spins.couplings**2).max() > _STICKY or (
            np.bincount(self._spins.second, self._spins.couplings**2).max() > _STICKY
        ):
            means = np.hstack([means, self._relax(fields, self._climb(fields, means))])
        entropy = (entr((1 + means) / 2) + entr((1 - means) / 2)).sum(axis=0)
        energy = (fields * means).sum(axis=0)
        for members, others, block in self._blocks:
            energy += 0.5 * (means[members] * (block @ means[others])).sum(axis=0)
        return Modes(means.T, spins.constant.real + energy + entropy)

    def _relax(self, fields: np.ndarray, means: np.ndarray) -> np.ndarray:
        for _ in range(_MEAN_FIELD_SWEEPS):
            for members, others, block in self._blocks:
                means[members] = np.tanh(fields[members] + block @ means[others])
            advance()
        return means

    def _climb(self, fields: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Flip one spin at a time with the largest class summed out, which mean field cannot do."""
        summed, kept, block = self._blocks[0]
        links = sparse.coo_array(block)
        totals = sparse.csr_array(
            (np.ones(links.nnz), (links.col, np.arange(links.nnz))), (len(kept), links.nnz)
        )
        among = self._spins.block(kept, kept)
        states = np.unique(np.where(means[kept] < 0, -1.0, 1.0), axis=1)
        active, budget = np.arange(states.shape[1]), _CLIMB_ENTRIES
        for _ in range(_CLIMBS):
            budget -= links.nnz * len(active)
            if len(active) == 0 or budget < 0:
                break
            moving = states[:, active]
            pulls = (fields[summed] + block @ moving).astype(np.float32)
            flipped = (
                pulls[links.row]
                - (2 * links.data[:, None].astype(np.float32))
                * moving.astype(np.float32)[links.col]
            )
            gains = totals @ (log_2cosh(flipped) - log_2cosh(pulls)[links.row])
            gains -= 2 * moving * (fields[kept] + among @ moving)
            improving = gains.max(axis=0) > 1e-3
            states[gains.argmax(axis=0)[improving], active[improving]] *= -1
            # Climbers that meet need only go on once.
            active = active[improving]
            active = active[np.unique(states[:, active], axis=1, return_index=True)[1]]
            advance()
        climbed = np.zeros((len(fields), states.shape[1]))
        climbed[kept] = states
        return climbed
