"""Our own .npz: a version, a JSON header and plain arrays. docs/formats.md has the layout."""

import io
import json
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from bmnet.errors import InputError
from bmnet.formats.access import Loaders, check_bytes, check_shape, listed, parsing
from bmnet.formats.names import from_json, to_json
from bmnet.formats.sparse_arrays import check_indices

VERSION = 1
VERSION_ENTRY = "bmnet_format"
KINDS = ("RBM", "DBM", "BoltzmannMachine")


def native_bytes(graph: nx.DiGraph, kind: str) -> bytes:
    if kind not in KINDS:
        raise InputError(f"kind must be one of {listed(KINDS)}, not {kind!r}.")
    arrays: dict[str, Any] = {}
    layers, edges = [], []
    for i, (name, layer) in enumerate(graph.nodes(data=True)):
        record = {"name": to_json(name), "visible": layer["visible"], "clamped": "clamped" in layer}
        if "labels" in layer:
            record["labels"] = [to_json(label) for label in layer["labels"]]
        layers.append(record)
        arrays |= {f"layer{i}_{part}": layer[part] for part in ("bias", "clamped") if part in layer}
    number = {name: i for i, name in enumerate(graph)}
    for i, (u, v, weights) in enumerate(graph.edges(data="weights")):
        edges.append({"from": number[u], "to": number[v], "sparse": sparse.issparse(weights)})
        if sparse.issparse(weights):
            for part in ("data", "indices", "indptr"):
                arrays[f"edge{i}_{part}"] = getattr(weights, part)
        else:
            arrays[f"edge{i}_weights"] = weights
    header = {"kind": kind, **graph.graph, "layers": layers, "edges": edges}
    arrays = {VERSION_ENTRY: np.int64(VERSION), "header": np.bytes_(json.dumps(header)), **arrays}
    # The reader's limits apply here too, so that whatever is saved can be loaded.
    for name, array in arrays.items():
        check_shape(array.shape, f"The array {name!r}")
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    check_bytes(stream.tell(), "The saved model")
    return stream.getvalue()


def read_native(arrays: Loaders) -> tuple[nx.DiGraph, str]:
    with parsing("The saved model"):
        version = arrays[VERSION_ENTRY]().item()
        if type(version) is not int or version < 1:
            raise ValueError(f"{version!r} is not a format version")
        if version > VERSION:
            raise InputError(
                f"The model was saved in format version {version}, and this release reads "
                f"versions up to {VERSION}. Upgrade bmnet to open it."
            )
        header = json.loads(arrays["header"]().item())
        if header["kind"] not in KINDS:
            raise ValueError(f"{header['kind']!r} is not a kind of model")
        return _graph(header, arrays), header["kind"]


def _graph(header: dict[str, Any], arrays: Loaders) -> nx.DiGraph:
    def load(name: str, dtype: str = "f8") -> np.ndarray:
        array = arrays[name]()
        if not array.dtype.str[1:].startswith(dtype):
            raise ValueError(f"{name} has the type {array.dtype}")
        return array

    graph = nx.DiGraph(units=header["units"], offset=float(header["offset"]))
    for i, record in enumerate(header["layers"]):
        bias = load(f"layer{i}_bias")
        layer = {"size": len(bias), "bias": bias, "visible": record["visible"]}
        if record["clamped"]:
            layer["clamped"] = load(f"layer{i}_clamped")
        if "labels" in record:
            layer["labels"] = tuple(map(from_json, record["labels"]))
        graph.add_node(from_json(record["name"]), **layer)
    names = dict(enumerate(graph))
    for i, record in enumerate(header["edges"]):
        u, v = names[record["from"]], names[record["to"]]
        if record["sparse"]:
            parts = load(f"edge{i}_data"), load(f"edge{i}_indices", "i")
            shape = graph.nodes[u]["size"], graph.nodes[v]["size"]
            weights = sparse.csr_array((*parts, load(f"edge{i}_indptr", "i")), shape=shape)
            check_indices(weights)
        else:
            weights = load(f"edge{i}_weights")
        graph.add_edge(u, v, weights=weights)
    if len(graph) != len(header["layers"]) or len(graph.edges) != len(header["edges"]):
        raise ValueError("a layer or an edge is listed twice")
    return graph
