"""Lines of ``i j energy``: plain lists, Gset, dimod's COO and qbsolv's .qubo."""

import re
from array import array

import networkx as nx
import numpy as np

from bmnet.errors import InputError
from bmnet.formats.access import required_units, warn
from bmnet.formats.text import MAX_LINES, line_at, number, without_comments
from bmnet.graph.builders import single_layer
from bmnet.graph.kinds import check_two_valued

_VARTYPE = re.compile(r"^[^\S\n]*#.*?vartype *[:=] *(\w+)", re.I | re.MULTILINE)
_OFFSET = re.compile(r"\b(?:offset|constant)\b[^\w\n]*[0.]*[1-9]", re.I)
_DELIMITERS = str.maketrans(',;|"', "    ")
_VALUE_NAMES = ("value", "weight", "energy", "coupling", "bias", "w")
_QUBO_HEADER = "p qubo topology maxNodes nNodes nCouplers"
_UNKNOWN = (
    "This is not a known kind of model, or it is truncated: it is not an .npz, MATLAB, torch or "
    "dimod file, it has no line MARKOV, as a UAI file would, and it does not start as an edge "
    "list, with 'i j value'. For a .wf file use Wavefunction.load."
)


def read_edge_list(text: str, units: str | None) -> nx.DiGraph:
    """The energy is Σ value·xᵢ·xⱼ over the lines, where ``i i value`` adds value·xᵢ."""
    header, edges, lines = _parsed(without_comments(text))
    ends = edges[:, :2]
    for at in np.flatnonzero(((ends < 0) | (ends % 1 != 0) | (ends >= 2**53)).any(axis=1))[:1]:
        raise InputError(
            f"Line {lines[at]}: an edge is 'i j value', where i and j are whole numbers from 0 to "
            f"2^53, and not {ends[at, 0]:g} and {ends[at, 1]:g}. Is this a matrix, or data?"
        )
    ends = ends.astype(np.int64)
    labels = _counted_labels(header, ends, lines) if header else np.unique(ends)
    if not header and len(edges) > 2 and tuple(edges[0]) == (*[labels[-1]] * 2, len(edges) - 1):
        warn(f"Line {lines[0]} is read as a field, but could be a header of sizes. If so, cut it.")
    if offset := _OFFSET.search(text):
        warn(
            f"Line {line_at(text, offset.start())} seems to give a constant, which is not read. "
            "An energy offset E lowers ln Z by β E."
        )
    said = {word.lower() for word in _VARTYPE.findall(text)}
    if len(header) == 3:  # only a QUBO counts its fields and couplers apart
        said.add("binary")
    if len(said) > 1 or not said <= {"spin", "binary"}:
        raise InputError(f"The file's units are {' and '.join(sorted(said))}: use spin or binary.")
    first, second = np.searchsorted(labels, ends).T
    field, weights = first == second, -edges[:, 2]
    graph = single_layer(
        np.bincount(first[field], weights[field], len(labels)),
        first[~field],
        second[~field],
        weights[~field],
        units=said.pop() if said else check_two_valued(required_units(units), "An edge list"),
    )
    graph.nodes["v"]["labels"] = tuple(labels.tolist())
    return graph


def _parsed(text: str) -> tuple[list[int], np.ndarray, "array[int]"]:
    """Return the header's counts, a row for each edge, and the line of each edge."""
    header: list[int] = []
    values, lines = array("d"), array("q")
    # Beside semicolons, commas are decimal commas, unless there are points as well.
    if not re.search(r";[-+ \d]*\.", text):
        text = re.sub(r"(;[-+ \d]*),", r"\1.", text)
    for line, content in enumerate(text.split("\n"), 1):
        words = content.translate(_DELIMITERS).lower().split()
        at_top = not header and not lines
        if not words or (at_top and _is_title(words)):
            continue
        try:
            if at_top and words[0] == "p":
                if words[1:2] != ["qubo"] or len(words) != 6:
                    raise ValueError(f"the only problem line that is read is '{_QUBO_HEADER}'")
                header = _counts(words[3:])
            elif at_top and len(words) == 2:
                header = _counts(words)
            elif len(words) == 3:
                values.extend(map(number, words))
                lines.append(line)
            else:
                raise ValueError(f"{content.strip()!r:.40} is not three numbers")
        except ValueError as error:
            if at_top and len(words) not in (3, 4) and words[0] != "p":
                raise InputError(f"Line {line}: {error}. {_UNKNOWN}") from None
            raise InputError(
                f"Line {line}: {error}. An edge list has lines 'i j value', with numbers for the "
                "units and decimal points in the values. Is it truncated?"
            ) from None
    if not header and not lines:
        raise InputError(_UNKNOWN)
    return header, np.frombuffer(values).reshape(-1, 3), lines


def _is_title(words: list[str]) -> bool:
    """An edge with a typo or named units must not vanish as a title, nor a header's other order."""
    numeric = [bool(re.fullmatch(r"[-+.\d]*\d[-+.\de]*", word)) for word in words]
    is_edge = len(words) == 3 and (numeric[2] or words[0] in _VALUE_NAMES)
    return not (numeric[0] or words[0] == "p" or is_edge)


def _counts(words: list[str]) -> list[int]:
    counts = list(map(number, words))
    if not all(0 <= n <= MAX_LINES and n.is_integer() for n in counts) or counts[0] == 0:
        raise ValueError(f"a header's counts are whole numbers, and the limit is {MAX_LINES:,}")
    return list(map(int, counts))


def _counted_labels(header: list[int], ends: np.ndarray, lines: "array[int]") -> np.ndarray:
    """Hold the lines to the header. Gset numbers its units from 1, and qbsolv from 0."""
    size, *claimed = header
    fields = int((ends[:, 0] == ends[:, 1]).sum())
    if claimed not in ([fields, len(ends) - fields], [len(ends)], [len(ends) - fields]):
        kinds = "{} fields and {} couplers" if len(claimed) == 2 else "{} edges"
        raise InputError(
            f"The header counts {kinds.format(*claimed)}, but {fields} fields and "
            f"{len(ends) - fields} couplers follow. The file is truncated, or its header is wrong."
        )
    named = np.unique(ends)
    if len(named) == size:
        return named
    start = int(len(claimed) == 1 and 0 not in named[:1])
    for at in np.flatnonzero(ends.max(axis=1, initial=0) >= start + size)[:1]:
        raise InputError(
            f"Line {lines[at]}: there is no unit {ends[at].max()}; by the header they count from "
            f"{start} to {start + size - 1}. Correct the line or the header."
        )
    return np.arange(start, start + size)
