"""Spread the units of a lone layer over the plane, so that a lattice looks like one."""

import networkx as nx
import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import shortest_path

from bmnet.core.spins import Spins

_MOST_UNITS, _MOST_PAIRS = 1600, 25_000
_MOST_RELAXED = 300
_DENSE_DEGREE = 12


def unit_places(spins: Spins) -> np.ndarray | None:
    """Return (units, 2) places within ±1, or None where that would be slow or show nothing."""
    if spins.size > _MOST_UNITS or not 0 < len(spins.first) <= _MOST_PAIRS:
        return None
    graph = nx.empty_graph(spins.size)
    graph.add_edges_from(zip(spins.first.tolist(), spins.second.tolist(), strict=True))
    if 2 * len(spins.first) < _DENSE_DEGREE * spins.size:
        places = _by_distance(graph, spins)
    elif nx.is_bipartite(graph):
        side = [unit for unit, colour in nx.bipartite.color(graph).items() if not colour]
        places = nx.bipartite_layout(graph, side, align="horizontal", aspect_ratio=0.6)
    else:
        places = nx.circular_layout(graph)
    table = np.array([places[unit] for unit in graph], float)
    table -= (table.min(axis=0) + table.max(axis=0)) / 2
    return table / np.abs(table).max()


def _by_distance(graph: nx.Graph, spins: Spins) -> dict[int, np.ndarray]:
    """Classical scaling of the distances in hops; springs then relax a small graph."""
    hops = shortest_path(spins.adjacency, unweighted=True)
    apart = np.isinf(hops)
    hops[apart] = 0.6 * hops[~apart].max() + 1
    inner = -(hops**2)
    inner -= inner.mean(axis=0)
    inner -= inner.mean(axis=1, keepdims=True)
    values, vectors = linalg.eigh(inner, subset_by_index=(spins.size - 2, spins.size - 1))
    # Units with the same neighbours would otherwise start, and stay, on one spot.
    jitter = np.random.default_rng(0).normal(0, 0.02, vectors.shape)
    places = dict(enumerate((vectors * np.sqrt(np.abs(values) / 2))[:, ::-1] + jitter))
    if spins.size > _MOST_RELAXED:
        return places
    lengths = {unit: dict(enumerate(row)) for unit, row in enumerate(hops.tolist())}
    return nx.kamada_kawai_layout(graph, lengths, places)
