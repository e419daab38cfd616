"""Where annealing starts, and how it spaces its steps. Both decide whether it finds every mode.

A *start* is a set of independent spins with chosen means, such as the data's (Salakhutdinov and
Murray 2008). A *broad* start commits to no mode, and its chains can end anywhere; but a mode behind
a first-order transition needs a start of its own. Pilot runs of growing length find out which:

1. Chains anneal from every candidate. The best broad start is taken.
2. The other candidates' chains anneal back to it. Where that gives far more than Z, its own chains
   would hardly ever have come.
3. The candidate with the most weight in such places, or with clearly better weights, is taken too;
   and so on.
4. The ends of each taken start's chains give a new candidate, so a mode that one chain has found
   has a start in the next round.
5. Every start takes steps from the others, and the main run reaches more than short pilots do. So a
   last, longer run back drops those whose chains the broad start reaches after all.

Each round also moves the knots of β, until the ln weights spread equally in all segments (Syed et
al. 2024).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import softmax

from bmnet.core.logspace import log_sum
from bmnet.core.spins import Spins
from bmnet.core.units import Units
from bmnet.diagnostics.modes import Modes
from bmnet.diagnostics.weights import robust_spread, summarise
from bmnet.methods.ais.annealing import SEGMENTS, Chains, Path, Walker

# Means are shrunk by this factor, so that no spin starts frozen.
_SOFTENING = 0.99
_DATA_CASES, _DATA_SWEEPS = 1000, 4
_MOST_MODES, _MOST_STARTS = 12, 6
# With this many chains for each start, the smallest share still has two.
_LEAST_CHAINS = 6
# Chains that stay in one mode agree, so a few are enough.
_PILOT_CHAINS, _SCOUTS = 8, 2
# Each round is twice as long as the one before, and about half of it goes into annealing back.
_MOST_ROUNDS, _PATHS_PER_CHAIN = 3, 2
# The last run back takes this share of the rounds' sweeps.
_CONFIRMING_SHARE = 0.3
# A start reaches a state if annealing back gives at most so many nats more than ln Z, or twice that
# if its weights are noisy. The mean over a candidate's chains is surer, and may be half of it.
_REACH = 2.0
# Even where it is reached, a mode gets a start whose ln weights are higher by this much.
_CLEARLY_BETTER = 0.5
# A mode whose chains find this many nats less than the best ones is dropped.
_NEGLIGIBLE = 12.0
# The share of the steps that is spread evenly over the segments, since a pilot's spreads are noisy.
_EVEN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Start:
    name: str
    means: np.ndarray
    is_broad: bool = False
    pilot_chains: int = _PILOT_CHAINS
    knots: np.ndarray = field(default_factory=lambda: np.linspace(0, 1, SEGMENTS + 1))

    def path(self, units: Units, steps: float) -> Path:
        base = units.fields_for(units.softened(self.means, _SOFTENING))
        return Path(base, self.knots, max(round(steps), 1))


@dataclass(frozen=True, eq=False)
class Selection:
    """The starts for a main run, the broad one first, and what the pilots leave in doubt.

    Attributes:
        shares: Each start's share of the chains, and of each chain's steps.
        unreached, log_masses: States that no start was seen to reach, the heaviest first, and ln of
            the weight that each stands for.
        pilots: Each candidate's own estimate of ln Z, without the model's constant.
        steps: The length of the last pilots.
    """

    starts: list[Start]
    shares: np.ndarray
    unreached: np.ndarray
    log_masses: np.ndarray
    pilots: dict[str, float]
    steps: int


def means_given_data(spins: Spins, signs: np.ndarray) -> np.ndarray:
    """Complete evenly spaced data cases, (cases, spins) with 0 where unknown, by mean field."""
    known, means = signs[:: -(-len(signs) // _DATA_CASES)].astype(float), spins.uniform
    for _ in range(_DATA_SWEEPS):
        means = spins.units.means(spins.fields_given(known, means))
    return np.where(known != 0, known, means)


def candidates(modes: Modes, data: np.ndarray | None, earlier: Sequence[Start]) -> list[Start]:
    """The broad starts, the usual favourite first; and the best modes, if there are several."""
    broad = {} if data is None else {"data": data.mean(axis=0)}
    broad |= {
        "modes": modes.distinct.mean(axis=0),
        "uniform": modes.units.uniform(modes.means.shape[1]),
    }
    best = modes.apart(_MOST_MODES)
    return [
        *(Start(name, means, is_broad=True) for name, means in broad.items()),
        *(replace(start, name=f"earlier {n}") for n, start in enumerate(earlier, 1)),
        *(
            Start(f"mode {n}", means, pilot_chains=_SCOUTS)
            for n, means in enumerate(best if len(best) > 1 else [], 1)
        ),
    ]


class Pilots:
    """The pilots for a main run of so many steps and chains, whose start may have to be alone."""

    def __init__(self, walker: Walker, steps: int, chains: int, *, is_alone: bool) -> None:
        self._walker, self._units, self._most_steps = walker, walker.annealer.units, steps
        self._most_starts = 1 if is_alone else min(chains // _LEAST_CHAINS, _MOST_STARTS)
        # A chain with less of Z than this is not worth following up.
        self._log_least = -np.log(2 * chains)

    def select(self, pool: list[Start], sweeps: float) -> Selection:
        """Spend about so many sweeps, in as many rounds as can each adapt the schedules."""
        if (length := min(sweeps / _paths(pool), 2 * self._most_steps)) < 1:
            nothing = np.zeros((0, len(self._walker.fields)), np.int8)
            return Selection(pool[:1], np.ones(1), nothing, np.zeros(0), {}, 0)
        rounds = int(np.clip(np.log2(length / (2 * SEGMENTS) + 1), 1, _MOST_ROUNDS))
        for number in range(rounds):
            steps = sweeps * 2**number / (2**rounds - 1) / _paths(pool)
            confirming = _CONFIRMING_SHARE * sweeps if number == rounds - 1 else 0
            steps = int(np.clip(steps, 1, self._most_steps))
            selection, pool = self._round(pool, steps, number, confirming)
        return selection

    def _round(
        self, pool: list[Start], steps: int, number: int, confirming: float
    ) -> tuple[Selection, list[Start]]:
        """Return the selection, and the candidates for the next round."""
        walker = self._walker
        walks = [walker.walk(start.pilot_chains, start.path(self._units, steps)) for start in pool]
        runs = walker.run(walks, "Trying starts")
        pool = [_adapted(start, run.gains, steps) for start, run in zip(pool, runs, strict=True)]
        chains, counts = Chains.joined(runs), np.array([start.pilot_chains for start in pool])
        origin, logs = np.repeat(np.arange(len(pool)), counts), chains.log_weights[:, 0]
        log_masses = logs - np.log(counts[origin])
        quality = np.array([_quality(run.log_weights[:, 0]) for run in runs])
        taken, unreached = self._cover(pool, chains, origin, quality, steps)
        longer = int(min(confirming / sum(map(np.sum, taken.values())), self._most_steps))
        if len(taken) > 1 and longer > steps:
            broad = next(iter(taken))
            pool[broad], taken = self._confirm(pool[broad], chains.states, taken, longer)

        masses = softmax([log_masses[mine].mean() + np.log(mine.sum()) for mine in taken.values()])
        # A third each: by weight, evenly, and to the broad start, which alone can find more.
        shares = (masses + 1 / len(taken) + (np.arange(len(taken)) == 0)) / 3
        left = unreached[np.argsort(-log_masses[unreached], kind="stable")]
        found = {start.name: log_sum(log_masses[origin == n], 0) for n, start in enumerate(pool)}
        selection = Selection(
            [pool[n] for n in taken], shares, chains.states[left], log_masses[left], found, steps
        )
        later = [
            replace(start, pilot_chains=_PILOT_CHAINS if start.is_broad or n in taken else _SCOUTS)
            for n, start in enumerate(pool)
            if start.is_broad or found[start.name] > quality.max() - _NEGLIGIBLE
        ]
        for place, (n, mine) in enumerate(taken.items(), 1):
            # The roots of the weights, since a few chains are all that there is to average.
            ends = walker.annealer.means(walker.fields, chains.states[mine])
            means = softmax(logs[mine] / 2) @ ends
            later.append(Start(f"pilot {number + 1}.{place}", means, knots=pool[n].knots))
        return selection, later

    def _cover(
        self, pool: list[Start], chains: Chains, origin: np.ndarray, quality: np.ndarray, steps: int
    ) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The starts taken, each with a mask of the chains that it is for; and the chains left."""
        logs, log_z = chains.log_weights[:, 0], quality.max()
        taken, is_open = {}, np.ones(len(logs), bool)
        best = int(np.argmax(np.where([start.is_broad for start in pool], quality, -np.inf)))
        while True:
            taken[best] = is_open & (origin == best)
            is_open &= (origin != best) & (logs > log_z + self._log_least)
            if is_open.any():
                run = self._walker.back(
                    chains.states[is_open], (pool[best].path(self._units, steps),)
                )
                gaps, owner = run.log_weights[:, 0] - log_z, origin[is_open]
                typical = np.bincount(owner, gaps)[owner] / np.bincount(owner)[owner]
                reach = _REACH * (1 + min(robust_spread(logs[origin == best]), 1))
                is_better = quality[owner] > quality[list(taken)].max() + _CLEARLY_BETTER
                is_open[is_open] = (gaps > reach) | (typical > reach / 2) | is_better
            if not is_open.any() or len(taken) >= self._most_starts:
                return taken, np.flatnonzero(is_open)
            open_logs = np.where(is_open, logs, -np.inf)
            best = max(np.unique(origin[is_open]), key=lambda n: _surely(open_logs[origin == n]))

    def _confirm(
        self, broad: Start, states: np.ndarray, taken: dict[int, np.ndarray], steps: int
    ) -> tuple[Start, dict[int, np.ndarray]]:
        """The broad start with its knots moved once more, and the starts that are still needed."""
        owner = np.concatenate([np.full(mine.sum(), n) for n, mine in taken.items()])
        states = np.concatenate([states[mine] for mine in taken.values()])
        run, first = self._walker.back(states, (broad.path(self._units, steps),)), owner[0]
        # The mean of 1 / w over its own chains gives the weight that the broad start reaches.
        gaps = run.log_weights[:, 0] + summarise(-run.log_weights[owner == first, 0]).log_mean
        needed = {first: taken[first]}
        for n, mine in list(taken.items())[1:]:
            if gaps[owner == n].max() > _REACH or gaps[owner == n].mean() > _REACH / 2:
                needed[n] = mine
            else:
                needed[first] = needed[first] | mine
        is_reached = ~np.isin(owner, list(needed)[1:])
        return _adapted(broad, run.gains[is_reached, ::-1], steps), needed


def _paths(pool: Sequence[Start]) -> int:
    return _PATHS_PER_CHAIN * sum(start.pilot_chains for start in pool)


def _quality(log_weights: np.ndarray) -> float:
    """The mean of ln w, less two errors: ln of the weight within reach, less half the variance."""
    return log_weights.mean() - 2 * log_weights.std(ddof=1) / len(log_weights) ** 0.5


def _surely(log_weights: np.ndarray) -> float:
    """ln of the mean weight, less two errors, so that one lucky chain counts for less."""
    weights = summarise(log_weights)
    return weights.log_mean - 2 * weights.error


def _adapted(start: Start, gains: np.ndarray, steps: int) -> Start:
    spread = gains.std(axis=0)
    if steps < 2 * SEGMENTS or not spread.any():
        return start
    effort = np.cumsum(np.r_[0, (1 - _EVEN_SHARE) * spread + _EVEN_SHARE * spread.mean()])
    knots = np.interp(np.linspace(0, 1, SEGMENTS + 1), effort / effort[-1], start.knots)
    return replace(start, knots=knots)
