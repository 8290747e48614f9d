"""Name the layout of a text file that is no table of a matrix, and say what to do about it.

None of these is read. Spatial weights W are not the matrix I - rho W that is wanted, and a
triangle may stand for a symmetric matrix or a triangular one, with or without its diagonal.
"""

import re
from itertools import pairwise

from .text import is_number

#: The layout of a refused file is judged on this many of the first lines.
LAYOUT_LINES = 20

# In the header, a three-letter type such as RSA, and the numbers of rows, columns and entries.
_RUTHERFORD_BOEING = re.compile(r"[rcpiq][suhzr][ae]( +\d+){3}", re.IGNORECASE)
# GeoDa writes a flag, the number of places, the name of their map, and that of their key.
_GEODA_HEADER = re.compile(r"[01]\s+\d+\s+\S*[^\d\s.].*")
_WEIGHTS = "which are not read: build a matrix from them, such as I - rho W, and save it as .mtx"


def other_layout(lines: list[str], count: int) -> str | None:
    """Return what a file of `count` lines holds and what to do, if its layout is a known one.

    `lines` are its first, with spaces between their cells.
    """
    if any(map(_RUTHERFORD_BOEING.match, lines[:3])):
        return (
            "Rutherford-Boeing (Harwell-Boeing) files are not supported: "
            "download the Matrix Market or MATLAB version of the matrix instead"
        )
    numbers = [list(filter(is_number, line.split())) for line in lines]
    numbers = [line for line in numbers if line]
    if len(numbers) < 3:
        return None
    # The first line may be a header, so the later ones are judged without it.
    lengths = [len(line) for line in numbers]
    later = set(lengths[1:])
    has_size = lengths[0] <= 2 and len(set(numbers[0])) == 1 and numbers[0][0].isdecimal()
    size = int(numbers[0][0]) if has_size else 0
    is_geoda = bool(_GEODA_HEADER.fullmatch(lines[0]))
    if (size or is_geoda) and _lists_neighbours(lines[1:]):
        return f"the file holds GAL spatial weights, {_WEIGHTS}"
    if _is_triangle(lengths) or _is_triangle(lengths[1:]):
        return (
            "the table holds only one triangle of a matrix: fill in the other, with its mirror "
            "image if the matrix is symmetric, or with zeros if it is triangular"
        )
    if later == {1}:
        held = f"a size, {size}, and then a column" if 0 < size < count else "a column"
        return f"the file holds {held} of numbers: write each row of the matrix on one line"
    if size == count - 1 and later in ({size}, {size + 1}):
        return (
            f"the file holds a size, {size}, and then the rows of a matrix: "
            "delete the size, and any numbers that name the rows"
        )
    if len(numbers) > 3 and later == {3} and all(i.isdecimal() for i, _, _ in numbers[1:]):
        if size or is_geoda:
            return f"the file holds GWT spatial weights, {_WEIGHTS}"
        return "the file holds a list of entries, which needs a Matrix Market header"
    return None


def _lists_neighbours(lines: list[str]) -> bool:
    """Tell whether each place has a line "name k" and, unless k is 0, a line of k names."""
    expected = 0
    for words in map(str.split, lines):
        if expected and len(words) == expected:
            expected = 0
        elif not expected and len(words) == 2 and words[1].isdecimal():
            expected = int(words[1])
        else:
            return False
    return True


def _is_triangle(lengths: list[int]) -> bool:
    """Tell whether three or more lines each have one number more, or each one fewer."""
    steps = {after - before for before, after in pairwise(lengths)}
    return len(lengths) > 2 and steps in ({1}, {-1})
