"""Run chains along ln fᵦ(s) = (1 − β) base·s + β ln weight(s), in blocks that tasks can share.

The spins fall into *classes* with no couplings inside. A step is a block Gibbs sweep over the
classes, and the weights sum the largest class out in closed form, which lowers their variance.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from bmnet.core.spins import Spins, log_2cosh
from bmnet.runtime.progress import advance
from bmnet.runtime.tasks import map_tasks

_BLOCK_CHAINS = 64
_CHUNK_SECONDS = 0.05
_DENSE_SHARE = 0.12
SEGMENTS = 16
"""A run reports the weight that it gains in each of so many equal parts of its steps."""


@dataclass(frozen=True)
class Run:
    """Chains to run through ``betas``: from the base if ``states`` (chains, spins) is None."""

    base: np.ndarray
    betas: np.ndarray
    chains: int
    seed: int
    states: np.ndarray | None = None


@dataclass(frozen=True)
class Chains:
    """Each chain's estimate of ln Z, its gains (segments, chains), and its final state."""

    log_z: np.ndarray
    gains: np.ndarray
    states: np.ndarray


class Annealer:
    def __init__(self, spins: Spins) -> None:
        classes = spins.structure.classes
        self.order, self.classes = np.concatenate(classes), len(classes)
        self.kept = ~np.isin(np.arange(spins.size), classes[0])
        self.fields, self.constant = spins.fields, spins.constant
        matrix = spins.matrix[self.order][:, self.order].astype(np.float32)
        ends = np.cumsum([0, *map(len, classes)]).tolist()
        blocks = [(top, 0, matrix[top:bottom]) for top, bottom in pairwise(ends)]
        if len(classes) > 2:
            blocks.append((ends[1], ends[1], matrix[ends[1] :, ends[1] :]))
        self.matrices = _pack(blocks)
        _, dense, _, _, values = self.matrices
        # The time of one step of one chain, on one core.
        self.step_seconds = (
            3.5e-11 * len(dense) + 3e-10 * len(values) + 5e-9 * spins.size + 2e-8 * len(blocks)
        )

    def run(self, runs: list[Run], executor: Any = None, label: str = "Annealing") -> list[Chains]:
        """Chains go in fixed blocks, each with a stream of its own, whatever runs them."""
        tasks, owners = [], []
        for number, run in enumerate(runs):
            count = max(
                -(-run.chains // _BLOCK_CHAINS), 2 if run.chains >= 32 and len(runs) == 1 else 1
            )
            seeds = np.random.default_rng(run.seed).integers(2**63, size=count).tolist()
            for part, seed in zip(np.array_split(np.arange(run.chains), count), seeds, strict=True):
                states = None if run.states is None else run.states[part]
                tasks.append(Run(run.base, run.betas, len(part), seed, states))
                owners.append(number)
        done = list(map_tasks(_run_block, self, tasks, label=label, executor=executor))
        return [
            _joined([c for c, owner in zip(done, owners, strict=True) if owner == number])
            for number in range(len(runs))
        ]


def _joined(blocks: list[Chains]) -> Chains:
    return Chains(
        np.concatenate([block.log_z for block in blocks]),
        np.hstack([block.gains for block in blocks]),
        np.vstack([block.states for block in blocks]),
    )


def _pack(blocks: list[tuple[int, int, Any]]) -> tuple:
    """Lay out (first row, first column, CSR block) as the kernel reads them, dense or sparse."""
    spans, dense, offset, rows = [], [np.zeros(0, np.float32)], 0, 0
    scattered = []
    for top, shift, block in blocks:
        left, right = (block.indices.min(), block.indices.max() + 1) if block.nnz else (0, 1)
        height = block.shape[0]
        is_dense = block.nnz >= _DENSE_SHARE * height * (right - left) and height > 1
        spans.append(
            (top, top + height, shift + left, shift + right, offset if is_dense else rows, is_dense)
        )
        if is_dense:
            dense.append(block[:, left:right].toarray().ravel())
            offset += dense[-1].size
        else:
            scattered.append(
                sparse.hstack([sparse.csr_array((height, shift)), block], format="csr")
            )
            rows += height
    stack = sparse.vstack(scattered, format="csr") if scattered else sparse.csr_array((1, 1))
    pattern = stack.indptr.astype(np.int64), stack.indices.astype(np.int64)
    return np.array(spans, np.int64), np.concatenate(dense), *pattern, stack.data.astype(np.float32)


def _run_block(annealer: Annealer, run: Run) -> Chains:
    from bmnet.methods.ais.kernel import anneal

    rng = np.random.default_rng(run.seed)
    states = run.states
    if states is None:
        states = np.where(
            rng.uniform(-1, 1, (run.chains, len(run.base))) < np.tanh(run.base), 1, -1
        )
    state = np.ascontiguousarray(states.T[annealer.order], np.float32)
    slopes, bases = (
        np.repeat(values[annealer.order, None].astype(np.float32), run.chains, axis=1)
        for values in (annealer.fields - run.base, run.base)
    )
    betas, steps = run.betas.astype(np.float32), len(run.betas) - 1
    chunk = max(int(_CHUNK_SECONDS / (annealer.step_seconds * max(run.chains, 16))), 1)
    gains = np.zeros((SEGMENTS, run.chains))
    ends = segment_ends(steps)
    for segment in range(SEGMENTS):
        for start in range(ends[segment], ends[segment + 1], chunk):
            stop = min(start + chunk, ends[segment + 1])
            keys = rng.integers(2**32, size=(stop - start, 2), dtype=np.uint32)
            gains[segment] += anneal(
                state,
                slopes,
                bases,
                annealer.matrices,
                annealer.classes,
                betas[start : stop + 1],
                keys,
            )
            advance((stop - start) / steps)
    # Going down, the weight estimates the inverse ratio.
    log_ratio = gains.sum(axis=0) * (1 if betas[-1] > betas[0] else -1)
    final = state[np.argsort(annealer.order)].T.astype(np.int8)
    return Chains(annealer.constant + log_2cosh(run.base).sum() + log_ratio, gains, final)


def segment_ends(steps: int) -> np.ndarray:
    return steps * np.arange(SEGMENTS + 1) // SEGMENTS
