"""Split delimited text into rows of cells, and read a cell's value."""

import csv
import math
import re
from collections.abc import Iterator
from functools import lru_cache

from bmnet.errors import InputError
from bmnet.formats.text import number

_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ("", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "?"), math.nan
)
# A row that starts with a spreadsheet's error value, such as #DIV/0!, is not a comment.
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|#+[,;\t])|%|//|```)")
_SAMPLE_LINES = 50

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


@lru_cache(maxsize=4096)
def cell_value(cell: str) -> float | None:
    """Return the number, NaN for a missing value, or None for any other text."""
    word = cell.strip().lower()
    if word in _WORDS:
        return _WORDS[word]
    try:
        # A comma that is left inside a cell can only be a decimal comma.
        return number(word.replace(",", "."))
    except ValueError:
        return None


def split_rows(text: str) -> Iterator[Row]:
    """Yield every line that is neither blank nor a comment."""
    lines = [_without_comment(line) for line in text.split("\n")]
    delimiter = _delimiter([line for line in lines if line.strip()][-_SAMPLE_LINES:])
    for count, line in enumerate(lines, 1):
        if not line.strip() and not (delimiter and delimiter in line):
            continue
        if '"' not in line:
            yield count, line.split(delimiter)
            continue
        try:
            quoted = [line if delimiter else " ".join(line.split())]
            yield count, next(csv.reader(quoted, delimiter=delimiter or " ", skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"Line {count}: {error}. Is a quotation mark missing?") from error


def _without_comment(line: str) -> str:
    if _COMMENT.match(line):
        return ""
    # Only after a space, as column names and spreadsheets' error values contain # too.
    return line.partition(" # ")[0]


def _delimiter(sample: list[str]) -> str | None:
    """Find what most lines use. None stands for runs of white space."""

    def is_usual(found: Iterator[bool]) -> bool:
        return 2 * sum(found) >= len(sample) > 0

    # Commas come last, because beside another delimiter they are decimal commas.
    for mark in (";", "|", ",\t", "\t", ","):
        if is_usual(mark in line.strip() for line in sample):
            return mark[0]
    # Tabs at the ends of lines alone still mark empty cells.
    return "\t" if is_usual("\t" in line and " " not in line.strip() for line in sample) else None
