"""Tables with a row for each case: its inputs to read, and its outputs to write."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ifol_fenicsx._io.fields.names import key
from ifol_fenicsx._io.fields.sources import naming
from ifol_fenicsx._io.fields.table import MAX_CSV_BYTES, Table, read_table
from ifol_fenicsx._io.fields.writers import as_text, quoted
from ifol_fenicsx._runtime.paths import check_readable, replacing


@dataclass(frozen=True)
class Cases:
    """The rows of a table.

    Attributes:
        count: Their number.
        values: Each input that the table has, shape (cases, *its shape).
        labels: The name and the cells of every other column.
    """

    count: int
    values: dict[str, np.ndarray]
    labels: list[tuple[str, list[str]]]


def column_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the name of each entry's column, as in force_0 or stress_1_2."""
    return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]


def read_cases(path: Path, shapes: Mapping[str, tuple[int, ...]]) -> Cases:
    """Read the columns that are named after some inputs."""
    with naming(str(path)):
        check_readable(path, MAX_CSV_BYTES)
        table = read_table(path)
        _refuse_lost_rows(table)
        header, taken = table.header or [], set[int]()
        found = {name: _columns(header, name, shape, shapes) for name, shape in shapes.items()}
        found = {name: columns for name, columns in found.items() if columns}
        if not found:
            raise ValueError(
                f"none of its columns is named after an input. Give it a header with some of "
                f"{list(shapes)}."
            )
        # Together, as a decimal comma in one column tells what a comma in another is.
        columns = [column for each in found.values() for column in each]
        numbers = table.numbers(columns)
        for row, place in np.argwhere(~np.isfinite(numbers))[:1]:
            raise ValueError(
                f"line {table.lines[row]} has no number for {header[columns[place]]!r}. Fill it "
                "in, or delete the row."
            )
        values = {}
        for name, own in found.items():
            if taken.intersection(own):
                raise ValueError(f"the column {header[own[0]]!r} may be of two inputs. Rename one.")
            part = numbers[:, len(taken) : len(taken) + len(own)]
            values[name] = part.reshape(len(numbers), *shapes[name])
            taken.update(own)
        others = [(name, table.texts(i)) for i, name in enumerate(header) if i not in taken]
    return Cases(len(numbers), values, [(name, cells) for name, cells in others if any(cells)])


def write_cases(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table, which replaces an earlier file only when it is whole."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(quoted(as_text(name)) for name in header) + "\n")
        cells = ([_label(c) if isinstance(c, str) else c for c in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows(cells)


def _label(cell: str) -> str:
    return cell if re.fullmatch(r"[-+][\d.,]+([eE][-+]?\d+)?", cell) else as_text(cell)


def _refuse_lost_rows(table: Table) -> None:
    """Refuse a row that may be a case or a summary. One that is commented out is neither."""
    for row in table.remarks:
        if re.fullmatch(r"[A-Za-z].*|# ?\d+", row.cells[0]):
            raise ValueError(
                f"line {row.line} begins with {row.cells[0][:40]!r}, as a summary or a comment "
                "does. Delete it, or give the case another name."
            )


def _columns(
    header: list[str], name: str, shape: tuple[int, ...], names: Iterable[str]
) -> list[int]:
    """Return an input's columns, or none. A unit is passed over, and so is the case of letters."""
    plain = key(name)
    flags = re.IGNORECASE if sum(key(n).lower() == plain.lower() for n in names) == 1 else 0
    columns = []
    for exact, index in zip(column_names(name, shape), np.ndindex(shape), strict=True):
        axes = "".join(rf"[_:.\[, ]{{0,2}}(?:{i}|{'xyz'[i : i + 1] or i})\]?" for i in index)
        pattern = re.compile(re.escape(plain) + axes, flags)
        matches = [i for i, cell in enumerate(header) if cell == exact]
        matches = matches or [i for i, cell in enumerate(header) if pattern.fullmatch(key(cell))]
        if len(matches) > 1:
            raise ValueError(f"it has {len(matches)} columns for {exact!r}. Keep one.")
        columns += matches
    if 0 < len(columns) < math.prod(shape):
        wanted = ", ".join(column_names(name, shape))
        raise ValueError(f"it has only some entries of {name!r}. Give the columns {wanted}.")
    return columns
