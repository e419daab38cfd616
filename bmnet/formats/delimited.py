"""Find the table in delimited text: below titles and a header, and beside an index column."""

import math
import re
import warnings
from array import array
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from bmnet.errors import InputError
from bmnet.formats.access import check_shape
from bmnet.formats.cells import Row, cell_value, split_rows

_MAX_TITLES = 100
_INDEX_NAMES = ("", "id", "index", "row", "unnamed: 0")


def read_delimited(text: str, width: int | None, name: str) -> np.ndarray:
    """Return the values as floats. ``name`` is the file's, for a warning."""
    rows = split_rows(text)
    top = list(islice(rows, _MAX_TITLES + 10))
    start = _first_data_row(top)
    header = _names(top[start - 1][1]) if start else []
    if _numbers_the_columns(top[start:], header, width, name):
        header, start = _names(top[start][1]), start + 1
    if start == len(top):
        raise InputError("The file has a header and no rows of data. Is it truncated?")

    columns = len(top[start][1])
    indexed = columns != width and _names_an_index(header, top[start][1])
    table = _values(chain(top[start:], rows), columns, skip=int(indexed))
    if not indexed and table.shape[1] not in (1, width) and _counts_rows(table[:, 0]):
        table = table[:, 1:]
    if table.shape[1] > (width or 1) and np.isnan(table[:, -1]).all():
        table = _without_trailing_delimiter(table, header, top[start], width)
    return table


def _names(cells: list[str]) -> list[str]:
    return [cell.strip().lower() for cell in cells]


def _first_data_row(top: list[Row]) -> int:
    start = 0
    for index, (_, cells) in enumerate(top[:_MAX_TITLES]):
        if any(map(str.strip, cells)):
            if not _is_title(cells, len(top[-1][1])):
                return start
            start = index + 1
        elif 0 < start == index and not any(map(str.strip, top[index - 1][1][1:])):
            start += 1  # a spreadsheet's empty row, below a title in its first column
    raise InputError(
        f"Found no rows of numbers in the first {_MAX_TITLES} lines. A table has a row for each "
        "case, and commas, semicolons, tabs or spaces between its values."
    )


def _is_title(cells: list[str], columns: int) -> bool:
    """A row with a typo or another delimiter must not pass for a title, and so vanish."""
    if None not in map(cell_value, re.split(r"[\s,;|]+", " ".join(cells))):
        return False
    values = [cell_value(cell) for cell in cells if cell.strip()]
    like_data = sum(v is not None and (v in (-1, 0, 1) or math.isnan(v)) for v in values)
    return values[0] is None and 2 * like_data < len(values) + (len(cells) < columns)


def _numbers_the_columns(rows: list[Row], header: list[str], width: int | None, name: str) -> bool:
    """Whether the first row is a header 0, 1, 2, … like that of pandas, or 1, 2, 3, …"""
    line, cells = rows[0][0], _names(rows[0][1])
    beside_index = cells[0] in _INDEX_NAMES
    labels = cells[beside_index : len(cells) - (cells[-1] == "")]
    if not any(labels == [str(i + first) for i in range(len(labels))] for first in (0, 1)):
        return False
    if labels and labels[-1] not in ("0", "1"):
        return True  # no unit has such a value
    if labels[:1] != ["0"] or len(header) == len(cells):
        return False
    if beside_index and width is not None:
        return width == len(labels)
    if beside_index:
        index = [row[0].strip() for _, row in rows[1:]]
        return len(index) > 0 and index == [str(i) for i in range(len(index))]
    if len(labels) == len(cells):
        warnings.warn(
            f"{name}: Line {line} is read as data, but could be the header that pandas gives "
            "unnamed columns. Give the columns names to settle it.",
            stacklevel=2,
        )
    return False


def _names_an_index(header: list[str], first: list[str]) -> bool:
    columns = len(first)
    if columns > 1 and len(header) == columns:
        return header[0] in _INDEX_NAMES and all(header[1:-1]) and (columns > 2 or header[1] != "")
    # R names every column but the one with the rows' names.
    return len(header) == columns - 1 > 1 and cell_value(first[0]) is None and bool(first[-1])


def _counts_rows(column: np.ndarray) -> bool:
    """Whether a column runs 0, 1, 2, … or 1, 2, …, far enough that it cannot be a unit."""
    return column[0] in (0, 1) and column[-1] > 1 and bool((np.diff(column) == 1).all())


def _values(rows: Iterator[Row], columns: int, skip: int) -> np.ndarray:
    values = array("d")
    for count, (line, cells) in enumerate(rows, 1):
        if len(cells) != columns:
            raise InputError(
                f"Line {line} has {len(cells)} cells, but the first row of data has {columns}. "
                "Is the file truncated? Mark missing values as NA, and start remarks with #."
            )
        if columns > 1 and not any(map(str.strip, cells)):
            raise InputError(
                f"Line {line} has only empty cells, which could be padding or a case with every "
                "value missing. Delete the line, or write NA in its cells."
            )
        if count % 1024 == 1:
            check_shape((count, columns), f"Up to line {line}, the table")
        try:
            values.extend(map(cell_value, cells[skip:]))  # type: ignore[arg-type]
        except TypeError:
            column = next(i for i in range(skip, columns) if cell_value(cells[i]) is None)
            raise InputError(
                f"Line {line}, column {column + 1}: {cells[column]!r:.40} is not a finite number. "
                "Write the unit's value, or NA if it is missing, and remove columns of labels."
            ) from None
    return np.frombuffer(values).reshape(-1, columns - skip)


def _without_trailing_delimiter(
    table: np.ndarray, header: list[str], first: Row, width: int | None
) -> np.ndarray:
    """Decide whether an empty last column is a unit that is never observed."""
    line, cells = first
    if cells[-1].strip() or (len(header) == len(cells) and header[-1]):
        return table
    if width is None and len(header) not in (len(cells), len(cells) - 1):
        raise InputError(
            f"From line {line} on, every row ends in an empty cell, which could be a stray "
            "delimiter or a missing value. Remove the delimiter, or write NA after it."
        )
    return table[:, :-1]
