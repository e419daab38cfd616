"""Load a model from a file of any known format, and save one."""

import gzip
from pathlib import Path

import networkx as nx

from bmnet.errors import InputError
from bmnet.formats.access import PathLike, naming, read_bytes, write_bytes
from bmnet.formats.mat5 import mat5_arrays
from bmnet.formats.mat73 import mat73_arrays
from bmnet.formats.matlab import read_matlab
from bmnet.formats.native import VERSION_ENTRY, native_bytes, read_native
from bmnet.formats.numpy_files import npz_arrays, open_zip
from bmnet.formats.plain import read_plain
from bmnet.formats.signatures import container_of
from bmnet.formats.text import decode
from bmnet.formats.torch_files import is_torch_archive, read_torch
from bmnet.formats.uai import read_uai
from bmnet.formats.uai_evidence import add_evidence
from bmnet.formats.uai_export import uai_bytes
from bmnet.graph.checks import checked_graph
from bmnet.graph.inputs import check_units

# Other programs would take a file of ours under one of these names for a broken one of theirs.
_FOREIGN_SUFFIXES = (".mat", ".pt", ".pth", ".wf", ".npy", ".h5", ".csv", ".json", ".gz")


def read_saved(
    path: PathLike, *, units: str | None = None, evidence: PathLike | None = None
) -> tuple[nx.DiGraph, str]:
    """Return a file's checked layer graph, and the name of the class that suits it."""
    with naming(path) as file:
        if units is not None:
            check_units(units)
        content = read_bytes(file)
        container = container_of(content, file)
        if container == "text":
            graph, states = read_uai(decode(content))
            kind = "BoltzmannMachine"
        elif evidence is None:
            graph, kind = _read_binary(content, container, units)
        else:
            raise InputError("Evidence goes with UAI files only. Use model.condition on this one.")
    if evidence is not None:
        with naming(evidence) as file:
            add_evidence(graph, states, decode(read_bytes(file)))
    with naming(path):
        graph = checked_graph(graph)
        if units not in (None, graph.graph["units"]):
            raise InputError(
                f"units={units!r} contradicts the file, whose units are {graph.graph['units']!r}. "
                f"Leave units out; to convert the model, call with_units({units!r}) on it."
            )
    return graph, kind


def write_model(graph: nx.DiGraph, path: PathLike, *, kind: str = "BoltzmannMachine") -> None:
    """Save atomically at exactly this path: as UAI if it ends in .uai or .uai.gz, else our .npz."""
    with naming(path) as file:
        write_bytes(file, _encoded(checked_graph(graph), file, kind))


def _read_binary(content: bytes, container: str, units: str | None) -> tuple[nx.DiGraph, str]:
    if container == "npy":
        raise InputError(
            "This is a single array, and not a model. Save 'weights', 'visible_bias' and "
            "'hidden_bias' together with numpy.savez."
        )
    if container == "old torch":
        return read_torch(content), "RBM"
    if container in ("mat5", "mat73"):
        graph = read_matlab((mat5_arrays if container == "mat5" else mat73_arrays)(content))
        return graph, "RBM" if len(graph) == 2 else "DBM"
    archive = open_zip(content)
    if is_torch_archive(archive):
        return read_torch(content, archive), "RBM"
    arrays = npz_arrays(archive)
    return read_native(arrays) if VERSION_ENTRY in arrays else (read_plain(arrays, units), "RBM")


def _encoded(graph: nx.DiGraph, file: Path, kind: str) -> bytes:
    name = file.name.lower()
    if name.endswith(".uai"):
        return uai_bytes(graph)
    if name.endswith(".uai.gz"):
        return gzip.compress(uai_bytes(graph), compresslevel=6, mtime=0)
    if name.endswith(_FOREIGN_SUFFIXES):
        raise InputError(f"Models are not saved as {file.suffix}. Use .npz, .uai or .uai.gz.")
    return native_bytes(graph, kind)
