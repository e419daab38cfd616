"""Steps of annealed importance sampling, in float32, with the chains in the vector lanes.

Spins are ordered by class, and no class has couplings within it. At inverse temperature β, spin i
feels β (pull + slope) + base. The first class is summed out in the weights, which are kept in
float64. Elementwise loops run over a few spins times all chains at once, so they fill the lanes
whatever the sizes of the layers. Here *pull* is the field from the other spins, and *slope* is the
model's own field less the base.
"""

import numpy as np
from numba import njit

_RUN = 1024
# Each factor is at most 2, so this many fit in a float64.
_FACTORS = 1000

_fast = {"contract", "nnan", "ninf", "nsz"}
_inline = njit(inline="always", error_model="numpy", fastmath=_fast)
_compile = njit(cache=True, nogil=True, error_model="numpy", fastmath=_fast)
_f = np.float32


@_inline
def _decay(size: np.float32) -> np.float32:
    """exp(−2 size) to 2e-7, in a form that vectorises. It levels off at 2**−100."""
    power = max(size * _f(-2.8853900817779268), _f(-100))
    whole = np.floor(power + _f(0.5))
    x = (power - whole) * _f(0.6931471805599453)
    tail = _f(1 / 6) + x * (_f(1 / 24) + x * (_f(1 / 120) + x * _f(1 / 720)))
    scale = np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return (_f(1) + x * (_f(1) + x * (_f(0.5) + x * tail))) * scale


@_inline
def _draw(field: np.float32, decay: np.float32, place: int, key: int, salt: int) -> np.float32:
    """±1 by its field. The random bits hash the place with two keys that each step draws anew."""
    bits = np.uint32(np.uint32(place) * np.uint32(0x9E3779B1) + key)
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(16))) * np.uint32(0x7FEB352D))
    bits = np.uint32(bits ^ salt)
    bits = np.uint32(np.uint32(bits ^ (bits >> np.uint32(15))) * np.uint32(0x846CA68B))
    uniform = (_f(np.int32(bits >> np.uint32(1))) + _f(0.5)) * _f(2.0**-31)
    against = uniform * (_f(1) + decay) < decay
    return _f(1) if (field > 0) != against else _f(-1)


@_compile
def _summed_run(
    state: np.ndarray, pull: np.ndarray, slope: np.ndarray, base: np.ndarray, sums: np.ndarray,
    before: np.float32, beta: np.float32, start: int, key: int, salt: int,
) -> None:  # fmt: skip
    """Weigh by cosh(new field) / cosh(old field), and draw at the new one."""
    linear, above, below = sums[0], sums[1], sums[2]
    for i in range(len(state)):
        drive = pull[i] + slope[i]
        old, new = before * drive + base[i], beta * drive + base[i]
        decay = _decay(abs(new))
        linear[i] += abs(new) - abs(old)
        above[i] *= 1.0 + decay
        below[i] *= 1.0 + _decay(abs(old))
        state[i] = _draw(new, decay, start + i, key, salt)


@_compile
def _kept_run(
    state: np.ndarray, pull: np.ndarray, slope: np.ndarray, base: np.ndarray, sums: np.ndarray,
    before: np.float32, beta: np.float32, start: int, key: int, salt: int,
) -> None:  # fmt: skip
    """Weigh by the spins' own fields, and draw them again."""
    linear, change = sums[0], beta - before
    for i in range(len(state)):
        linear[i] += change * slope[i] * state[i]
        field = beta * (pull[i] + slope[i]) + base[i]
        state[i] = _draw(field, _decay(abs(field)), start + i, key, salt)


@_compile
def _multiply(matrices: tuple, number: int, state: np.ndarray, pull: np.ndarray) -> None:
    spans, dense, starts, columns, values = matrices
    top, bottom, left, right, offset, is_dense = spans[number]
    if is_dense:
        size = (bottom - top) * (right - left)
        np.dot(
            dense[offset : offset + size].reshape(bottom - top, right - left),
            state[left:right],
            pull[top:bottom],
        )
        return
    for row in range(top, bottom):
        target = pull[row]
        for chain in range(len(target)):
            target[chain] = 0
        for entry in range(starts[offset + row - top], starts[offset + row - top + 1]):
            value, source = values[entry], state[columns[entry]]
            for chain in range(len(target)):
                target[chain] += value * source[chain]


@_compile
def _flush(sums: np.ndarray, log_weights: np.ndarray) -> None:
    for i in range(sums.shape[1]):
        log_weights[i % len(log_weights)] += sums[0, i] + np.log(sums[1, i] / sums[2, i])
        sums[0, i], sums[1, i], sums[2, i] = 0.0, 1.0, 1.0


@_compile
def anneal(
    state: np.ndarray, slopes: np.ndarray, bases: np.ndarray, matrices: tuple, classes: int,
    betas: np.ndarray, keys: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Step through ``betas``, changing ``state`` (spins, chains), and return the ln weights gained.

    ``slopes`` and ``bases`` have the state's shape, and ``keys`` is (steps, 2). ``matrices`` holds
    the couplings of each class, and then, if there are any, those among the kept spins.
    """
    spans, chains = matrices[0], state.shape[1]
    run = max(_RUN // chains, 1) * chains
    pull, log_weights = np.zeros_like(state), np.zeros(chains)
    sums = np.ones((3, run))
    sums[0] = 0.0
    flat, pulls = state.reshape(-1), pull.reshape(-1)
    slope, base = slopes.reshape(-1), bases.reshape(-1)
    factors = 0
    for step in range(len(keys)):
        before, beta, key, salt = betas[step], betas[step + 1], keys[step, 0], keys[step, 1]
        if len(spans) > classes:
            _multiply(matrices, classes, state, pull)
            for spin in range(spans[classes, 0], spans[classes, 1]):
                for chain in range(chains):
                    log_weights[chain] += (
                        0.5 * (beta - before) * pull[spin, chain] * state[spin, chain]
                    )
        for number in range(classes):
            _multiply(matrices, number, state, pull)
            end = spans[number, 1] * chains
            for a in range(spans[number, 0] * chains, end, run):
                b = min(a + run, end)
                if number > 0:
                    _kept_run(
                        flat[a:b],
                        pulls[a:b],
                        slope[a:b],
                        base[a:b],
                        sums,
                        before,
                        beta,
                        a,
                        key,
                        salt,
                    )
                    continue
                _summed_run(
                    flat[a:b], pulls[a:b], slope[a:b], base[a:b], sums, before, beta, a, key, salt
                )
                factors += 1
                if factors == _FACTORS:
                    _flush(sums, log_weights)
                    factors = 0
    _flush(sums, log_weights)
    return log_weights
