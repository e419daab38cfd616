"""Layer graphs made from other layer graphs. Each takes a checked graph."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np

from bmnet.errors import InputError
from bmnet.graph.checks import checked_clamps
from bmnet.graph.inputs import check_real, check_units


@np.errstate(over="ignore")  # checked_graph refuses the result, and names the entry
def scaled(graph: nx.DiGraph, beta: Any) -> nx.DiGraph:
    beta = check_real(beta, "beta")
    result = graph.copy()
    result.graph["offset"] *= beta
    for _, layer in result.nodes(data=True):
        layer["bias"] = beta * layer["bias"]
    for _, _, edge in result.edges(data=True):
        edge["weights"] = beta * edge["weights"]
    return result


def in_units(graph: nx.DiGraph, units: Any) -> nx.DiGraph:
    """Rewrite the parameters so that corresponding states keep their weights."""
    if check_units(units) == graph.graph["units"]:
        return graph
    # old value = slope * new value + shift
    slope, shift = (0.5, 0.5) if units == "spin" else (2.0, -1.0)
    result = graph.copy()
    offset = graph.graph["offset"]
    for _, layer in result.nodes(data=True):
        offset += shift * layer["bias"].sum()
        layer["bias"] = slope * layer["bias"]
        if "clamped" in layer:
            layer["clamped"] = (layer["clamped"] - shift) / slope
    for u, v, edge in result.edges(data=True):
        weights = edge["weights"]
        share = 0.5 if u == v else 1.0
        offset += share * shift**2 * weights.sum()
        result.nodes[u]["bias"] += share * slope * shift * weights.sum(axis=1)
        result.nodes[v]["bias"] += share * slope * shift * weights.sum(axis=0)
        edge["weights"] = slope**2 * weights
    result.graph.update(units=units, offset=offset)
    return result


def conditioned(graph: nx.DiGraph, clamps: Any) -> nx.DiGraph:
    """Add clamps, given as {layer: values} with NaN for a unit that stays as it is."""
    if not isinstance(clamps, Mapping):
        raise InputError(
            f'condition takes a dict such as {{"v": values}}, not {type(clamps).__name__}.'
        )
    result = graph.copy()
    for name, values in clamps.items():
        if name not in graph:
            raise InputError(f"There is no layer {name!r}; the layers are {list(graph)}.")
        layer = result.nodes[name]
        new = checked_clamps(values, name, layer["size"], graph.graph["units"])
        old = layer.get("clamped", new)
        conflicts = np.flatnonzero((old != new) & ~np.isnan(old) & ~np.isnan(new))
        if len(conflicts):
            unit = conflicts[0]
            raise InputError(
                f"Conflict: unit {unit} of layer {name!r} is already clamped to {old[unit]:g}, so "
                f"clamping it to {new[unit]:g} leaves no state (Z = 0). Pass NaN for that unit, "
                "or condition the original model."
            )
        layer["clamped"] = np.where(np.isnan(new), old, new)
    return result
