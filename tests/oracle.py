"""Brute force over a layer graph. It imports nothing from bmnet."""

import numpy as np
from scipy import sparse
from scipy.special import logsumexp


def dense(weights):
    return weights.toarray() if sparse.issparse(weights) else np.asarray(weights)


def values(graph):
    """A unit's two values, in the order of an open leg."""
    return np.array([1.0, -1.0] if graph.graph["units"] == "spin" else [0.0, 1.0])


def all_states(graph, count):
    return values(graph)[(np.arange(2**count)[:, None] >> np.arange(count)[::-1]) & 1]


def log_weight(graph, states):
    total = graph.graph.get("offset", 0.0)
    for name, layer in graph.nodes(data=True):
        total = total + states[name] @ np.ravel(layer.get("bias", np.zeros(layer["size"])))
    for u, v, weights in graph.edges(data="weights"):
        total = total + (0.5 if u == v else 1) * ((states[u] @ dense(weights)) * states[v]).sum(1)
    return total


def table(graph):
    """Every state that agrees with the clamps, by layer, and its ln weight."""
    clamps = np.concatenate(
        [layer.get("clamped", np.full(layer["size"], np.nan)) for layer in graph.nodes.values()]
    )
    free = np.isnan(clamps)
    flat = np.tile(clamps, (2 ** free.sum(), 1))
    flat[:, free] = all_states(graph, free.sum())
    ends = np.cumsum([size for _, size in graph.nodes(data="size")])
    states = dict(zip(graph, np.split(flat, ends[:-1], axis=1), strict=True))
    return states, log_weight(graph, states)


def log_z(graph):
    return logsumexp(table(graph)[1])


def visible_part(graph, states):
    return np.hstack([states[name] for name, visible in graph.nodes(data="visible") if visible])


def state_numbers(graph, rows):
    return (rows == values(graph)[1]) @ (1 << np.arange(rows.shape[1])[::-1])


def visible_weights(graph):
    """The weight of each visible state, summed over the rest, in the order of the open legs."""
    states, log_weights = table(graph)
    visible = visible_part(graph, states)
    weights = np.zeros(2 ** visible.shape[1], log_weights.dtype)
    np.add.at(weights, state_numbers(graph, visible), np.exp(log_weights))
    return weights


def log_prob(graph, data):
    states, log_weights = table(graph)
    visible = visible_part(graph, states)
    agreeing = [((visible == row) | np.isnan(row)).all(axis=1) for row in np.asarray(data, float)]
    totals = [logsumexp(log_weights[rows]) if rows.any() else -np.inf for rows in agreeing]
    return np.array(totals) - logsumexp(log_weights)


def marginals(graph):
    states, log_weights = table(graph)
    p = np.exp(log_weights - logsumexp(log_weights))
    means = {name: p @ states[name] for name in graph}
    return means, {(u, v): (states[u].T * p) @ states[v] for u, v in graph.edges}


def entropies(vector):
    """Entanglement entropy of a vector over two-valued units, at each cut."""
    found = []
    for cut in range(1, int(np.log2(len(vector)))):
        p = np.linalg.svd(vector.reshape(2**cut, -1), compute_uv=False) ** 2
        p = p[p > 0] / p.sum()
        found.append(-p @ np.log(p))
    return np.array(found)
