"""Find a table's separator, its header and its first row of values, from its first lines."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from ifol_fenicsx._io.fields.names import is_units, role, split_names
from ifol_fenicsx._io.fields.numbers import ERROR, MISSING, is_number

# How a comment begins, and the lines that Abaqus and spreadsheets put around the values.
REMARK = r"[#%]|//|```|@Loc|(?:Minimum|Maximum|Total|Average|Sum|At)(?![^\s,;|])"


@dataclass(frozen=True)
class Row:
    """The cells of a line, without empty ones at its end."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        """Whether the first cell makes the row a comment or a summary, or it is a ruled line."""
        first = self.cells[0]
        if not first[:1].isdigit() and re.match(REMARK, first):
            named = first[0].isalpha() and not any(map(is_number, self.cells[1:]))
            return not named and not ERROR.fullmatch(first)
        return first.endswith(("---", "===")) and not "".join(self.cells).strip("-=+ ")


@dataclass(frozen=True)
class Head:
    """What stands above the values.

    Attributes:
        names: The columns' names, if there is a header.
        width: The number of columns.
        start: The line of the first row of values.
        doubt: A sentence on the line before that, which may have been meant as values.
    """

    names: list[str] | None
    width: int
    start: int
    doubt: str


def find_delimiter(lines: list[str]) -> str:
    """The separator that the rows of numbers use. A comma comes late: it may be a decimal mark."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" \n") for line in lines if re.search(r"\d", line)]
    bare = [line for line in bare if line[0] not in "#%"][-50:]
    for mark in ";\t|":
        if 2 * sum(mark in line.strip() for line in bare) > len(bare):
            return mark
    commas = 2 * sum("," in line for line in bare) > len(bare)
    gaps = [bool(re.search(r"\d\s+[-+.]?\d", line)) for line in bare]
    # Commas within numbers that spaces keep apart are decimal marks.
    apart = all(
        re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", w) for b in bare[1:] for w in b.split()
    )
    return " " if 2 * sum(gaps) > len(bare) and (apart or not commas) else ","


def _known(cells: list[str]) -> int:
    """How many cells are names of coordinates, counters or steps."""
    return sum(bool(cell) and role(cell) != "value" for cell in cells[:100])


def _first_values(rows: list[Row]) -> tuple[Row, int] | None:
    """The first row that has numbers where most rows do, and the usual number of cells."""
    rows = [row for row in rows if not row.is_comment]
    masks = [tuple(map(is_number, row.cells)) for row in rows]
    # In a tie the last wins, as titles may hold numbers too.
    common = Counter(mask for mask in reversed(masks) if any(mask)).most_common(1)
    if not common:
        return None
    usual = common[0][0]
    columns = [i for i, numeric in enumerate(usual) if numeric]
    body = masks.index(usual)
    numeric = [[row.cells[i] for i in columns if i < len(row.cells)] for row in rows[:body]]
    top = max(
        (
            i + 1
            for i, cells in enumerate(numeric)
            if _known(cells) and len(rows[i].cells) >= len(usual)
        ),
        default=0,
    )
    for i in range(top, body):
        count = sum(is_number(c) or (c != "" and c.lower() in MISSING) for c in numeric[i])
        full = len(rows[i].cells) == len(usual)
        # pandas writes the number of a column that has no name, and "1" is a unit.
        names = i == 0 and not rows[i].cells[0] and "".join(rows[i].cells).isdigit()
        units = i > 0 and is_units(rows[i].cells) and count < len(columns)
        if (2 * count >= len(columns) or (count and full)) and not names and not units:
            body = i
            break
    widths = Counter(len(row.cells) for row in rows[body:])
    return rows[body], widths.most_common(1)[0][0]


def _names(above: list[Row], width: int, spaced: bool) -> tuple[list[str] | None, Row | None]:
    """The header among the rows above the values, and its row."""
    found: list[tuple[list[str], Row]] = []
    for row in above:
        cells = row.cells
        if row.is_comment:
            cells = [cells[0].lstrip("#%/ "), *cells[1:]]
            cells = cells[1:] if spaced and not cells[0] else cells
        # NumPy and COMSOL write the header as a comment; a comment of another width is only that.
        if len(cells) == width or (not row.is_comment and len(cells) > 1):
            found.append((cells, row))
    while len(found) > 1 and is_units(found[-1][0]):
        cells, before = found[-1][0], found[-2][0]
        # Below a title, K or N alone is rather a name.
        if len(before) < width or (width == 1 and cells[0].isalpha() and len(cells[0]) == 1):
            break
        found.pop()
    if not found:
        return None, None
    # A title may hold commas, and a word such as "time".
    return max(
        reversed(found),
        key=lambda each: (
            len(each[0]) >= width,
            _known(each[0]) > 0,
            any(role(cell) == 0 for cell in each[0][:100]),
        ),
    )


def find_head(rows: list[Row], text: list[str], delimiter: str) -> Head:
    """Tell titles, header and units from the values. `text` has the lines of `rows`, from 1."""
    first = _first_values(rows)
    if first is None:
        raise ValueError(
            "it has no rows of numbers. Give one row for each node, cell, point or case."
        )
    start, width = first
    above = [row for row in rows if row.line < start.line][-100:]
    if delimiter == " ":
        for i, row in enumerate(above):
            if len(row.cells) > width and (names := split_names(text[row.line - 1], width)):
                above[i] = Row(row.line, ["#"] * row.is_comment + names)
    names, header = _names(above, width, delimiter == " ")
    doubt = ""
    if above and not above[-1].is_comment:
        what = "the header" if above[-1] is header else "units or a title"
        shown = ", ".join(above[-1].cells)[:40]
        doubt = f"Line {above[-1].line}, {shown!r}, is text, so it was taken for {what}."
    return Head(names, len(names) if names else width, start.line, doubt)


def is_numbering(rows: list[Row], total: int, counts: Collection[int]) -> bool:
    """Whether the first of `total` rows is 0, 1, 2, ... as pandas heads columns without names.

    Args:
        rows: The first rows.
        total: The number of all rows.
        counts: The numbers of rows that would fit the mesh.
    """
    first, others = rows[0].cells, [row.cells for row in rows[1:]]
    if total == 1 or first != [str(i) for i in range(len(first))]:
        return False
    # pandas writes each column in one way, and every float with a point or an exponent.
    columns = zip(*others, strict=False)
    whole = [{cell.lstrip("-").isdigit() for cell in column} for column in columns]
    by_pandas = all(len(kinds) == 1 for kinds in whole)
    floats = by_pandas and {False} in whole
    if floats and len(first) > 1:
        return True
    if (total in counts) != (total - 1 in counts):
        return total not in counts
    if by_pandas and (len(first) > 1 or (floats and total in counts)):
        raise ValueError(
            f"line {rows[0].line}, {', '.join(first)[:40]!r}, may be values or the header that "
            "pandas gives to columns without names. Add a header with names, such as x, y, k."
        )
    return False
