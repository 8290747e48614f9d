"""A dense matrix as delimited text: CSV, TSV, or the output of ``numpy.savetxt``.

The matrix is found among titles, row and column names, remarks and totals. Text is told from
numbers by its spelling. Names that are numbers, as pandas and R write by default, are dropped only
on evidence, for to drop a real row and column changes the result.
"""

import csv
import math
import re
import warnings
from collections import defaultdict
from contextlib import suppress
from itertools import islice, pairwise
from typing import NamedTuple, TextIO

import numpy as np

from .layouts import LAYOUT_LINES, other_layout
from .source import MAX_SIZE, FileError, reading
from .text import data_lines, is_missing, is_number, parse

UNKNOWN_FORMAT = (
    "unknown format: expected Matrix Market (first line '%%MatrixMarket ...'), rows of "
    "numbers, .npy, .npz, .mat, HDF5, or a tar or zip archive of one"
)

#: The most lines, and the most cells in a line.
_MAX_SIDE = math.isqrt(MAX_SIZE)
#: The most lines of titles and names above a table, and of notes below it.
_MAX_PROSE_LINES = 100
#: Names are looked for in this many rows above the numbers, and in as many columns beside them.
_MARGIN = 8
#: The separator is judged on this many of the last lines.
_SAMPLE_LINES = 8
#: The separator is judged on this many characters of each of those lines.
_SAMPLE_LENGTH = 1000

# In order of preference. The space stands for any run of spaces and tabs.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?', re.IGNORECASE)
# Bare separators, a Markdown fence, or a comment. #N/A and #DIV/0! are cells.
_IDLE = re.compile(r'[\s,;|"]*$|\s*(?:```|#(?!N/A|[A-Z/0]+[!?]))')
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_TOTALS = ("total", "totals", "sum")


def _split(line: str, separator: str) -> list[str]:
    """Return the cells of `line`, unquoted. A space stands for any run of spaces and tabs."""
    if separator == " ":
        plain = line.isascii() and '"' not in line
        cells = line.split() if plain else [cell.strip('"') for cell in _WORD.findall(line)]
    elif '"' in line:
        with reading("table"):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    if len(cells) > _MAX_SIDE:
        raise FileError(f"the table is over the limit of {_MAX_SIDE:,} columns")
    return cells


class _Row(NamedTuple):
    """A line of a table. It is split on demand, since cells take ten times a line's memory."""

    number: int
    line: str
    separator: str

    def cells(self, width: int = 0) -> list[str]:
        """Return the cells without their padding, and empty ones up to `width`."""
        cells = [cell.strip() for cell in _split(self.line, self.separator)]
        while cells and not cells[-1]:
            cells.pop()
        return cells + [""] * (width - len(cells))

    def take(self, columns: list[int]) -> list[str]:
        """Return the cells in `columns`."""
        cells = _split(self.line, self.separator)
        return [cells[column] if column < len(cells) else "" for column in columns]


def read(file: TextIO, decimal: str | None) -> np.ndarray:
    """Return the matrix in `file`. `decimal` is "point" or "comma", if the user has named one."""
    lines = list(islice(data_lines(file, _IDLE), _MAX_SIDE + 2))  # One may be "sep=".
    declared = _SEPARATOR_LINE.fullmatch(lines[0][1].strip(" ")) if lines else None
    if declared:
        del lines[0]
    separator = declared[1] if declared else _find_separator(lines[-_SAMPLE_LINES:])
    rows = [_Row(number, line, separator) for number, line in lines]
    try:
        body, columns = _find_matrix(rows)
        mark = {"point": ".", "comma": ","}[decimal] if decimal else _decimal_mark(body, columns)
        return np.array([_numbers(row, columns, mark) for row in body])
    except FileError as error:
        # Any separator becomes a space, since a column of numbers shows none for its header.
        first = [" ".join(row.cells()) for row in rows[:LAYOUT_LINES]]
        raise FileError(other_layout(first, len(rows)) or str(error)) from None


def _find_separator(numbered: list[tuple[int, str]]) -> str:
    """Return the separator under which the largest share of the cells are numbers."""
    lines = [line[:_SAMPLE_LENGTH] for _, line in numbered]

    def share(separator: str) -> float:
        shares: defaultdict[int, float] = defaultdict(float)
        for line in lines:
            cells = _split(line.strip(separator), separator)
            # A line that the separator leaves whole says nothing for it.
            if len(cells) > 1:
                # Only lines of one width support each other. Those that were cut count as one.
                width = 0 if len(line) == _SAMPLE_LENGTH else len(cells)
                cells = cells if width else cells[:-1]
                shares[width] += sum(map(is_number, cells)) / len(cells)
        return max(shares.values(), default=0)

    best = max(_SEPARATORS, key=share)
    return best if share(best) else ","


def _decimal_mark(rows: list[_Row], columns: list[int]) -> str:
    """Return the mark shown by the first cell that can be read only one way."""
    # Programs that write decimal commas separate with tabs or semicolons.
    point_is_usual = rows[0].separator in ", "
    ambiguity = None
    for row in rows:
        commas = "," in row.line and (row.separator != "," or '"' in row.line)
        if not (commas or "." in row.line):
            continue
        marked = [cell for cell in dict.fromkeys(row.take(columns)) if "." in cell or "," in cell]
        for cell in map(str.strip, marked):
            with_point = parse(cell, ".")
            with_comma = parse(cell, ",")
            if (with_point is None) != (with_comma is None):
                return "." if with_comma is None else ","
            if with_point is not None and ("," in cell or not point_is_usual):
                ambiguity = ambiguity or (
                    f"line {row.number}: {cell!r} may be {with_point:.15g} or {with_comma:.15g}: "
                    "name the decimal mark with --decimal point or --decimal comma"
                )
    if ambiguity:
        raise FileError(ambiguity)
    return "."


def _numbers(row: _Row, columns: list[int], mark: str) -> np.ndarray:
    cells = row.take(columns)
    joined = "\n".join(cells)
    # Plain real numbers are converted all at once. But Python would take 1_000, and with a
    # decimal comma the point groups thousands.
    if "_" not in joined and (mark == "." or "." not in joined):
        with suppress(ValueError):
            return np.array(joined.replace(mark, ".").split("\n"), dtype=float)
    values = {cell: parse(cell, mark) for cell in set(cells)}
    for column, cell in zip(columns, cells, strict=True):
        if values[cell] is None:
            found = repr(cell.strip()[:60]) if cell.strip() else "an empty cell"
            hint = f" with the decimal mark {mark!r}" if is_number(cell) else ""
            raise FileError(
                f"line {row.number}, column {column + 1}: expected a number{hint}, found {found}"
            )
    return np.array([values[cell] for cell in cells])


def _find_matrix(rows: list[_Row]) -> tuple[list[_Row], list[int]]:
    """Return the rows and the columns, in order, of the matrix."""
    if len(rows) > _MAX_SIDE:
        raise FileError(f"the table is over the limit of {_MAX_SIDE:,} lines")
    ends = range(len(rows), 0, -1)[: _MAX_PROSE_LINES + 1]
    end = next((end for end in ends if not _is_prose(rows[end - 1])), 0)
    width, columns = _number_columns(rows[max(0, end - 2) : end])
    if not columns:
        raise FileError(UNKNOWN_FORMAT)
    starts = range(end)[: _MAX_PROSE_LINES + 1]
    start = next((i for i in starts if not _is_heading(rows[i], width, columns)), starts[-1])
    above = rows[:start][-_MARGIN:]
    body = rows[start:end]

    headers = [_header(row, width) for row in above]
    if _holds_names(body, width, columns):
        headers.append(_header(body.pop(0), width))
    if len(body) > 1 and _is_total(body[-1]) and len(body) != len(columns):
        body.pop()
    for column in (columns[0], columns[-1]):
        if len(columns) > 1 and _is_index(body, column, columns, headers):
            columns.remove(column)
            break

    _check_widths(body, columns)
    _check_none_is_empty(above + rows[end : end + _MARGIN], body[-1], headers)
    if len(body) == len(columns) == 1 and (len(rows) > 2 or width > 2 or (width > 1 and not above)):
        raise FileError(UNKNOWN_FORMAT)  # Almost any text has one number in it.
    if len(body) != len(columns):
        raise FileError(
            f"the matrix is not square: lines {body[0].number} to {body[-1].number} hold "
            f"{len(body):,} by {len(columns):,} numbers"
        )
    return body, _in_order_of_rows(body, width, columns, headers)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _is_prose(row: _Row) -> bool:
    cells = [cell for cell in row.cells() if cell]
    values = sum(map(_is_value, cells))
    return not values or 2 * values < len(cells)


def _number_columns(last: list[_Row]) -> tuple[int, list[int]]:
    """Return the table's width and its columns of numbers, as its last two rows show them."""
    # In a table of one row, the line before it is a heading.
    rows = [row.cells() for row in last if not _is_prose(row)]
    width = max(map(len, rows), default=0)
    padded = [cells + [""] * (width - len(cells)) for cells in rows]
    return width, [
        column
        for column, cells in enumerate(zip(*padded, strict=True))
        if any(map(is_number, cells)) or all(map(is_missing, cells))
    ]


def _is_heading(row: _Row, width: int, columns: list[int]) -> bool:
    """Tell whether `row` is text, with at most a stray number such as a year."""
    cells = row.cells()
    values = sum(_is_value(cells[column]) for column in columns if column < len(cells))
    words = sum(bool(cell) and not _is_value(cell) for cell in cells)
    # A title that is split at its spaces has more words than a row has names and remarks.
    return words > 0 and (2 * values < len(columns) or words > width - len(columns) + values)


def _header(row: _Row, width: int) -> list[str]:
    """Return the names in `row`. R's write.table leaves out the cell above the row names."""
    short = len(_split(row.line, row.separator)) == width - 1
    cells = ["", *row.cells(width - 1)] if short else row.cells(width)
    return [_name(cell) for cell in cells]


def _name(cell: str) -> str:
    """Return a name in a form to compare: a spreadsheet may turn 1 into 1.0."""
    number = parse(cell, ".")
    whole = isinstance(number, float) and number.is_integer()
    return f"{number:.0f}" if whole else cell.strip().casefold()


def _column(rows: list[_Row], column: int) -> list[str]:
    return [_name(row.take([column])[0]) for row in rows]


def _counts(names: list[str]) -> bool:
    """Tell whether `names` are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(names == [str(first + i) for i in range(len(names))] for first in (0, 1))


def _holds_names(body: list[_Row], width: int, columns: list[int]) -> bool:
    """Tell whether the first row of numbers is really the names of the columns."""
    if len(body) < 2:
        return False
    first = _header(body[0], width)
    names = [first[column] for column in columns if is_number(first[column])]
    corners = [column for column in columns if not is_number(first[column])]
    if not corners:
        # Beside rows with names of their own, a row without one is no row of the matrix.
        nameless = columns[0] > 0 and not any(first[: columns[0]]) and body[1].cells()[0] != ""
        return len(body) > len(columns) and (nameless or _counts(names))
    if len(corners) > 1 or is_missing(first[corners[0]]):
        return False
    # A symmetric matrix that lacks its first entry also has the same numbers down and across.
    down = _column(body[1 : len(names) + 1], corners[0])
    if sorted(down) != sorted(names):
        return False
    if _counts(down):
        return True
    whole = len(down) > 2 and all(name.isdecimal() for name in down)
    if not (whole and all(int(a) < int(b) for a, b in pairwise(down))):
        return False
    warnings.warn(
        f"line {body[0].number} and column {corners[0] + 1} were taken for names", stacklevel=1
    )
    return True


def _is_total(row: _Row) -> bool:
    return any(_name(cell).rstrip(":") in _TOTALS for cell in row.cells())


def _is_index(body: list[_Row], column: int, columns: list[int], headers: list[list[str]]) -> bool:
    """Tell whether a column of numbers is really the names of the rows."""
    surplus = len(columns) == len(body) + 1
    for header in headers:
        others = [header[other] for other in columns if other != column]
        unnamed = all(others) and not header[column]
        if unnamed and (surplus or (column == 0 and _counts(_column(body, column)))):
            return True
        if surplus and sorted(others) == sorted(_column(body, column)):
            return True
    return surplus and len(body) > 1 and _counts(_column(body, column))


def _check_widths(body: list[_Row], columns: list[int]) -> None:
    """Refuse a number beyond the last column, which shows that a row's cells have shifted."""
    width = max(columns[-1] + 1, len(body[-1].cells()))
    for row in body[:-1]:
        cells = _split(row.line, row.separator)
        for column in range(width, len(cells)):
            if is_number(cells[column]):
                raise FileError(
                    f"line {row.number} has a number in column {column + 1}, "
                    f"where line {body[-1].number} has none"
                )


def _check_none_is_empty(skipped: list[_Row], last: _Row, headers: list[list[str]]) -> None:
    """Refuse a variable that has a name but no values, as pandas writes a row of NaN."""
    for header in headers:
        cells = last.cells(len(header))
        empty = {name for name, cell in zip(header, cells, strict=False) if name and not cell}
        for row in skipped:
            names = [cell for cell in row.cells() if cell]
            if len(names) == 1 and _name(names[0]) in empty and sum(map(bool, header)) > 1:
                raise FileError(f"line {row.number}: the row {names[0][:60]!r} has no values")
        # Without row names, such a variable cannot be told from an unused column of remarks.
        if empty and header is headers[-1] and last.separator != " " and all(header[1:]):
            warnings.warn(f"the empty column {min(empty)[:60]!r} was left out", stacklevel=1)


def _in_order_of_rows(
    body: list[_Row], width: int, columns: list[int], headers: list[list[str]]
) -> list[int]:
    """Sort the columns as the rows are, if both have the same names."""
    others = sorted(set(range(width)) - set(columns))[:_MARGIN]
    for down in (_column(body, other) for other in others if headers):
        for header in headers:
            place = {header[column]: column for column in columns}
            if len(place) == len(columns) and place.keys() == set(down):
                return [place[name] for name in down]
    return columns
