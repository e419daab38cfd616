"""Find the table in delimited text, by the rules that docs/formats.md numbers."""

import math
import re
from array import array
from collections.abc import Set
from itertools import islice

import numpy as np

from bmnet.errors import InputError
from bmnet.formats.access import check_shape, listed, warn
from bmnet.formats.cells import ANSWERS, ANY_DELIMITER, Line, cell_value, split_lines

_MAX_HEADERS = 100
_INDEX_NAMES = {"", "id", "index", "row", "unnamed: 0"}
_MARKED_NAME = re.compile(r"[#%/]+[^\W\d]")
_LETTER = re.compile(r"[^\W\d]")
_NO_ROWS = "Found no rows of data, whose values are the units', as 0, 1, -1 or NA. Is it truncated?"
_SKIPPED = "skipped, but could be data. Correct or delete it; a missing value is NA."
_READ = "read as data, but could be a header or a comment. Give the columns names, or delete it."
_UNCLEAR = "a header that does not name each column once. Columns go in order; is there a second?"
_STRAY = "read with its last value missing, like all rows. If that is a stray delimiter, remove it."


def read_delimited(
    text: str, width: int, labels: Set[str], states: int | None = 2
) -> tuple[np.ndarray, list[str]]:
    """Return the values, and the columns' names if they are to be matched to the labels."""
    lines = split_lines(text, width)
    rules = _Rules(lines, width, labels, states)
    rows, headers, skipped = rules.sort(lines)
    table, first_column = _parsed(rows)
    header = max(headers, key=rules.rank_as_header, default=None)

    names = _without_empty_end(header.cells()) if header else []
    start = int(rules.has_row_names(first_column, names))
    names = _spelled_as(labels, names[start:] if len(names) > width else names)
    stop = _end_of_columns(table, rows[0], at_least=start + (len(names) or width))
    names_each_once = len({*names} - {""}) == len(names) == stop - start >= width
    labelled = [start + at for at, name in enumerate(names) if names_each_once and name in labels]
    _check_numbers(table, rows, labelled or [*range(start, stop)])

    _report(rules.possible_rows(skipped, headers, rows[0]), _SKIPPED)
    _report(rules.doubtful_rows(rows, headers), _READ)
    if header is None:
        if _is_empty_column(table, rows[0], stop - 1):
            _report(rows[:1], _STRAY)
    elif stop - start == width and not names_each_once:
        _report([header], _UNCLEAR)
    return table[:, start:stop], names if labelled else []


class _Rules:
    """What a line is, given the model and the way that the file's last row is written."""

    def __init__(self, lines: list[Line], width: int, labels: Set[str], states: int | None) -> None:
        self.states = states
        self.width, self.labels = width, {label.lower() for label in labels}
        plain = [line for line in lines if not (line.is_comment() or line.is_empty())]
        if not plain:
            raise InputError(_NO_ROWS)
        self.last_row = plain[-1].cells()
        self.row_length = max(width, len(self.last_row))
        self.unused_answers = self._unused_answers(plain)
        self.rows_have_names = self._is_text(self.last_row[0])

    def sort(self, lines: list[Line]) -> tuple[list[Line], list[Line], list[Line]]:
        """Return the rows, the lines that could be the header, and all that are not rows."""
        rows, headers, skipped = list[Line](), list[Line](), list[Line]()
        for line in lines:
            if line.is_comment():
                is_row = bool(rows or headers) and self._is_row_with_marked_name(line)
            else:
                is_row = not line.is_empty() and (bool(rows) or self._starts_data(line, headers))
            (rows if is_row else skipped).append(line)
            if not rows and self._could_be_header(line):
                headers.append(line)
            if len(headers) > _MAX_HEADERS:  # a table of something else, such as grey levels
                raise InputError(_NO_ROWS)
        return rows, headers, skipped

    # Rule 1: cells.

    def _unused_answers(self, lines: list[Line]) -> set[str]:
        """Words such as y and t are also names, so the last row with a value decides."""
        rows = map(self._unit_cells, reversed(lines))
        last = [*islice((row for row in rows if any(map(self._spells_state, row))), 2)]
        # If only one line has any, it may be the header of rows that are all missing.
        used = {*map(str.lower, last[0] if len(last) == 2 else self._unit_cells(lines[-1]))}
        return {word for pair in ANSWERS if used.isdisjoint(pair) for word in pair}

    def _spells_state(self, cell: str) -> bool:
        value = cell_value(cell)
        if self.states is None:
            return math.isfinite(value)
        return -1 <= value < max(self.states, 2) and value % 1 == 0

    def _spells_value(self, cell: str) -> bool:
        return self._spells_state(cell) or math.isnan(cell_value(cell))

    def _is_value(self, cell: str) -> bool:
        return self._spells_value(cell) and cell.lower() not in self.unused_answers

    def _is_text(self, cell: str) -> bool:
        return cell_value(cell) == math.inf or cell.lower() in self.unused_answers

    def _unit_cells(self, line: Line) -> list[str]:
        """The filled cells, but for a spare first one, which may name the row."""
        cells = line.cells()
        has_spare = len(cells) >= self.row_length > self.width
        return [cell for cell in cells[has_spare:] if cell]

    # Rule 2: rows.

    def _starts_data(self, line: Line, headers: list[Line]) -> bool:
        if self._counts_past_one(line) or self._is_pandas_header(line):
            return False
        if not self._unit_cells(line):
            return self._names_a_row(line.cells()[0], headers)
        return self._is_mostly_values(line) or self._is_row_with_typos(line, headers)

    def _is_mostly_values(self, line: Line) -> bool:
        cells = self._unit_cells(line)
        has_other_delimiter = all(map(self._is_value, ANY_DELIMITER.split(line.text)))
        return has_other_delimiter or 2 * sum(map(self._is_value, cells)) > len(cells)

    def _is_row_with_typos(self, line: Line, headers: list[Line]) -> bool:
        """Taken for a row, it is refused with its line. As a title it would vanish."""
        cells = self._unit_cells(line)
        needed = 1 if headers else len(cells) / 2
        states = sum(map(self._spells_state, filter(self._is_value, cells)))
        return len(line.cells()) >= self.row_length and states >= needed

    def _names_a_row(self, lone_cell: str, headers: list[Line]) -> bool:
        """Lone text is a title, except below the header of rows that are named by text."""
        return not self._is_text(lone_cell) or (bool(headers) and self.rows_have_names)

    def _is_row_with_marked_name(self, comment: Line) -> bool:
        """As in #jam,0,1, among rows that have names."""
        cells = comment.cells()
        return (
            bool(_MARKED_NAME.match(comment.text))
            and len(cells) == self.row_length > self.width
            and not self._is_value(cells[0])
            and self.rows_have_names
            and self._is_mostly_values(comment)
        )

    # Rule 3: the header.

    def _could_be_header(self, line: Line) -> bool:
        cells = line.cells()
        if line.is_comment():
            return 2 * self._count_labels(line) > len(cells) and not all(
                map(self._spells_value, cells)
            )
        has_names = sum(map(bool, cells)) >= min(2, self.width)
        return has_names and len(cells) >= self.width and not any(cells[self.row_length :])

    def rank_as_header(self, line: Line) -> tuple[int, bool, int]:
        return self._count_labels(line), any(map(str.isalnum, line.text)), line.number

    def _count_labels(self, line: Line) -> int:
        return len(self.labels & {cell.lower() for cell in line.cells()})

    def _numbers_columns(self, cells: list[str]) -> bool:
        """Whether the cells are 0, 1, 2, …, or 1, 2, 3, …, or the model's labels in any order."""
        counts = [[str(first + at) for at in range(len(cells))] for first in (0, 1)]
        is_numbering = cells in counts or sorted(cells) == sorted(self.labels)
        return is_numbering and len(cells) >= self.width

    def _counts_past_one(self, line: Line) -> bool:
        """A bare 0,1 could be a row, but 0,1,2 could not, unless a unit can be 2."""
        cells = _without_empty_end(line.cells())
        return any(
            self._numbers_columns(names) and not all(map(self._is_value, names))
            for names in (cells, cells[1:])
        )

    def _is_pandas_header(self, line: Line) -> bool:
        """As in ,0,1 above rows that start with their index."""
        corner, *names = line.cells()
        heads_index = corner.lower() in _INDEX_NAMES - {self.last_row[0]}
        return heads_index and self._numbers_columns(_without_empty_end(names))

    # Rule 4: columns.

    def has_row_names(self, first_column: list[str], names: list[str]) -> bool:
        is_headed = len(names) > self.width and names[0].lower() in _INDEX_NAMES - self.labels
        has_few_values = 2 * sum(map(self._is_value, first_column)) <= len(first_column)
        counts_rows = list(map(cell_value, first_column[:3])) == [0, 1, 2]
        return self.row_length > self.width and (is_headed or has_few_values or counts_rows)

    # Rule 5: warnings.

    def possible_rows(self, skipped: list[Line], headers: list[Line], row: Line) -> list[Line]:
        """The one test for all that is skipped. ``row`` is the first."""
        filled = (line for line in [*skipped, row] if not line.is_empty())
        # Right above rows that have names, a title could be a row with every value missing.
        has_titles = bool(headers) or not self._is_text(row.cells()[0])
        titles = range(next(filled).number, [*headers, row][0].number) if has_titles else ()
        return [
            line
            for line in skipped
            if len(line.cells()) >= self.width
            and (self._unit_cells(line) or line.number not in titles)
            and not self._has_name(line, is_top_header=line in headers[:1])
        ]

    def _has_name(self, line: Line, is_top_header: bool) -> bool:
        """A name is a word. In the top header it may be a number, such as a year."""
        if is_top_header:
            return not all(map(self._spells_value, line.cells())) or self._is_pandas_header(line)
        return any(map(_is_word, self._unit_cells(line))) or self._counts_past_one(line)

    def doubtful_rows(self, rows: list[Line], headers: list[Line]) -> list[Line]:
        """Those that could be comments, and a first row that could be a header or a title."""
        cells = _without_empty_end(rows[0].cells())
        values = [cell for cell in cells if not self._is_text(cell)]
        could_be_header = not headers and cells != ["1"] and self._numbers_columns(values)
        could_be_title = len(cells) > len(values) == 0
        first = rows[:1] if could_be_header or could_be_title else []
        return first + [row for row in rows if row.is_comment()]


def _is_word(cell: str) -> bool:
    return cell_value(cell) == math.inf and bool(_LETTER.search(cell))


def _without_empty_end(cells: list[str]) -> list[str]:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def _is_empty_column(table: np.ndarray, first_row: Line, at: int) -> bool:
    return not first_row.cells()[at] and bool(np.isnan(table[:, at]).all())


def _end_of_columns(table: np.ndarray, first_row: Line, at_least: int) -> int:
    """Rule 4. Delimiters at the ends of the lines make empty columns."""
    stop = table.shape[1]
    while stop > at_least and _is_empty_column(table, first_row, stop - 1):
        stop -= 1
    return stop


def _spelled_as(labels: Set[str], names: list[str]) -> list[str]:
    """Give a name the letter case of its label, unless another column has that spelling."""
    unclaimed = {label.lower(): label for label in sorted(labels - {*names})}
    return [name if name in labels else unclaimed.pop(name.lower(), name) for name in names]


def _parsed(rows: list[Line]) -> tuple[np.ndarray, list[str]]:
    """Return the value of every cell, and the text of the first column."""
    if not rows:
        raise InputError(_NO_ROWS)
    length, values, first_column = len(rows[0].cells()), array("d"), []
    check_shape((len(rows), length), "The table")
    for row in rows:
        if len(cells := row.cells()) != length:
            raise InputError(
                f"Line {row.number} has {len(cells)} cells, but line {rows[0].number} has {length}"
                ". Is the file truncated? Mark missing values as NA, and start remarks with #."
            )
        values.extend(map(cell_value, cells))
        first_column.append(cells[0])
    return np.frombuffer(values).reshape(len(rows), length), first_column


def _check_numbers(table: np.ndarray, rows: list[Line], columns: list[int]) -> None:
    for at, among in np.argwhere(np.isinf(table)[:, columns])[:1]:
        row, column = rows[at], columns[among]
        raise InputError(
            f"Line {row.number}, column {column + 1}: {row.cells()[column]!r:.40} is not a finite "
            "number. Write the unit's value, or NA, and remove columns of labels."
        )


def _report(lines: list[Line], doubt: str) -> None:
    if lines:
        subject = "Line" if len(lines) == 1 else "Each of the lines"
        warn(f"{subject} {listed(line.number for line in lines)} is {doubt}")
