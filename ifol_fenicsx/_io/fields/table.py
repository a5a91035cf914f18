"""Read a table in linear time, however it was saved.

The rows are kept as text in chunks, which takes about the memory of the file. NumPy's parser reads
the columns that are asked for, and Python's reads only chunks with quotes or irregular rows.
"""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TextIO

import numpy as np

from ifol_fenicsx._io.fields.header import (
    REMARK,
    Head,
    Row,
    find_delimiter,
    find_head,
    is_numbering,
)
from ifol_fenicsx._io.fields.numbers import (
    MISSING,
    decimal_marks,
    is_number,
    normal,
    parse_cell,
    parse_plain,
)
from ifol_fenicsx._io.meshes.parsing import wide_encoding

MAX_CSV_BYTES = 256 * 2**20

_CHUNK = 2**19
_HEAD_ROWS = 200
_MAX_COLUMNS = 16_384  # as in a spreadsheet
# Between the cells of rows that were split one by one, and may hold the file's own separator.
_UNIT_SEPARATOR = "\x1f"
_IRREGULAR = re.compile(rf"\n(?![-+]?\d)[ \t,;|]*(?:[\n=]|--|[^\0-~]|{REMARK})")
_NOT_TEXT = "it is not text, or is damaged. Export it as CSV in UTF-8."


@dataclass(frozen=True)
class _Chunk:
    """Rows of equal length without quotes. `text` has a line for each."""

    text: str
    delimiter: str
    lines: np.ndarray | range

    def cells(self, columns: list[int]) -> list[str]:
        """The cells of some columns, row by row."""
        flat = self.text.replace("\n", self.delimiter).split(self.delimiter)
        width = len(flat) // len(self.lines)
        return list(map(str.strip, chain(*zip(*(flat[i::width] for i in columns), strict=True))))

    def plain(self, columns: list[int]) -> np.ndarray | None:
        """Some columns, if all their cells are numbers as a program writes them."""
        try:
            rows = self.text.split("\n")
            return np.loadtxt(
                rows, comments=None, delimiter=self.delimiter, usecols=columns, ndmin=2
            )
        except ValueError:
            return None


@dataclass(frozen=True)
class Table:
    """The cells of a file.

    Attributes:
        header: The columns' names, if the file gives them.
        width: The number of columns.
        lines: The line of the file on which each row stands.
        doubt: A sentence on the line above the rows, which may have been meant as one of them.
        remarks: The rows that were passed over as comments or summaries, but have numbers.
    """

    header: list[str] | None
    width: int
    lines: np.ndarray
    doubt: str
    remarks: list[Row]
    _chunks: list[_Chunk]

    def kinds(self) -> list[str]:
        """For each column "numbers", "text" or "empty", going by its first filled cells."""
        kinds = ["empty"] * self.width
        for chunk in self._chunks:
            if not (columns := [i for i, kind in enumerate(kinds) if kind == "empty"]):
                break
            cells = chunk.cells(columns)
            for place, column in enumerate(columns):
                if filled := [
                    c for c in set(cells[place :: len(columns)]) if c.lower() not in MISSING
                ]:
                    kinds[column] = "numbers" if any(map(is_number, filled)) else "text"
        return kinds

    def texts(self, column: int) -> list[str]:
        """The cells of a column."""
        return [cell for chunk in self._chunks for cell in chunk.cells([column])]

    def codes(self, column: int) -> np.ndarray:
        """A number for each cell of a column of text, equal where the cells are."""
        known: dict[str, int] = {}
        cells = (cell for chunk in self._chunks for cell in chunk.cells([column]))
        return np.fromiter((known.setdefault(cell, len(known)) for cell in cells), np.float64)

    def numbers(self, columns: list[int]) -> np.ndarray:
        """Some columns as floats, shape `(rows, columns)`. An empty cell is NaN."""
        values = np.empty((len(self.lines), len(columns)))
        parts = np.split(values, np.cumsum([len(chunk.lines) for chunk in self._chunks])[:-1])
        plain, others = [], []
        for chunk, part in zip(self._chunks, parts, strict=True):
            if (found := chunk.plain(columns)) is None or len(found) != len(part):
                others.append((chunk, part))
            else:
                plain.append((chunk, part))
                part[:] = found

        def cells_of(chunk: _Chunk) -> list[str]:
            return normal("\n".join(chunk.cells(columns))).split("\n")

        marks: set[str] = set()
        if any("," in chunk.text and chunk.delimiter != "," for chunk, _ in others):
            marks = marks.union(*(decimal_marks(cells_of(chunk)) for chunk in self._chunks))
        # With decimal commas, a point in a plain number marks thousands.
        for chunk, part in others + (plain if marks == {","} else []):
            cells = cells_of(chunk)
            if (found := parse_plain(cells, marks)) is None:
                found = np.empty(len(cells))
                for i, cell in enumerate(cells):
                    try:
                        found[i] = parse_cell(cell, marks)
                    except ValueError as error:
                        line = chunk.lines[i // len(columns)]
                        raise ValueError(f"line {line}: {cell[:40]!r} {error}") from None
            part[:] = found.reshape(part.shape)
        return values


def _text(stream: TextIO, size: int) -> str:
    """The next lines, of about `size` characters."""
    text = stream.read(size) + (rest := stream.readline(_CHUNK))
    if len(rest) == _CHUNK:
        raise ValueError("a line is too long for a table. Give one row for each point.")
    if "\0" in text:
        raise ValueError(_NOT_TEXT)
    return text.rstrip("\x1a").replace(_UNIT_SEPARATOR, " ")


def _rows(lines: list[str], more: Iterable[str], delimiter: str, before: int) -> Iterator[Row]:
    """Split lines that follow `before` others. A quoted cell may run on into `more`."""
    reader = csv.reader(chain(lines, more), delimiter=delimiter, skipinitialspace=True)
    try:
        while reader.line_num < len(lines):
            cells = list(map(str.strip, next(reader)))
            while cells and not cells[-1]:
                cells.pop()
            yield Row(before + reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(
            f"line {before + reader.line_num}: {error}. Look for an open quote."
        ) from None


def _regular(text: str, delimiter: str, width: int, before: int) -> _Chunk | None:
    """Some lines as they are, if each is a row of `width` cells without quotes."""
    if delimiter == " ":
        text = "\n".join(map(" ".join, map(str.split, text.split("\n"))))
    if '"' in text or _IRREGULAR.search(f"\n{text}\n"):
        return None
    marks = text.encode().translate(None, bytes(set(range(256)) - {10, ord(delimiter)})) + b"\n"
    count = len(marks) // width
    if marks != f"{delimiter * (width - 1)}\n".encode() * count:
        return None
    return _Chunk(text, delimiter, range(before + 1, before + count + 1))


def _joined(rows: Iterable[Row], head: Head) -> list[_Chunk]:
    """Rows of values, all made as long as the header."""
    lines, texts = [], []
    for row in rows:
        if not row.cells or row.is_comment:
            continue
        size = len(row.cells)
        if size > head.width or (head.names is None and size < head.width):
            raise ValueError(
                f"line {row.line} has {size} column(s), and "
                f"{'the header has' if head.names else 'most lines have'} {head.width}. "
                "Complete or remove it, and write decimals with a point."
            )
        lines.append(row.line)
        texts.append(
            _UNIT_SEPARATOR.join(row.cells).replace("\n", " ")
            + _UNIT_SEPARATOR * (head.width - size)
        )
    return [_Chunk("\n".join(texts), _UNIT_SEPARATOR, np.array(lines, np.int32))] if lines else []


def _remarks(rows: Iterable[Row], head: Head) -> list[Row]:
    full = (row for row in rows if len(row.cells) == head.width and row.is_comment)
    return [row for row in full if any(map(is_number, row.cells[1:]))]


def _lines(text: str) -> list[str]:
    return re.findall(r"[^\n]*\n|[^\n]+", text)


def _read(stream: TextIO, counts: Collection[int], delimiter: str | None = None) -> Table:
    # The first rows take the slow way, so they are no more than the header needs.
    text = _text(stream, _CHUNK // 16)
    text += _text(stream, _CHUNK) if text.count("\n") < 2 * _HEAD_ROWS else ""
    lines = _lines(text.lstrip("\ufeff"))
    declared = re.fullmatch(r'"?sep=([\t -~])"?[\s,;]*', lines[0]) if lines else None
    lines[: bool(declared)] = ["\n"] * bool(declared)
    delimiter = delimiter or (declared[1] if declared else find_delimiter(lines[:_HEAD_ROWS]))
    rows = list(_rows(lines, stream, delimiter, 0))
    before, rows = rows[-1].line if rows else 0, [row for row in rows if row.cells]
    comments = next((i for i, row in enumerate(rows) if not row.is_comment), 0)
    head = find_head(rows[: comments + _HEAD_ROWS], lines + [""] * (before - len(lines)), delimiter)
    if head.width > _MAX_COLUMNS:
        raise ValueError(f"it has {head.width:,} columns. Give one row for each point.")
    above, rows = (
        [r for r in rows if r.line < head.start],
        [r for r in rows if r.line >= head.start],
    )
    if delimiter == "," and head.names is None and above and not above[-1].is_comment:
        # Pairs of integers below one name are a single column with decimal commas.
        joined = [",".join(row.cells) for row in rows if not row.is_comment]
        if (
            all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", cell) for cell in joined)
            and head.width == 2
        ):
            stream.seek(0)
            return _read(stream, counts, ";")
    chunks, remarks = _joined(rows, head), _remarks(above + rows, head)
    while text := _text(stream, _CHUNK):
        if chunk := _regular(text.removesuffix("\n"), delimiter, head.width, before):
            chunks.append(chunk)
            before += len(chunk.lines)
        else:
            found = list(_rows(_lines(text), stream, delimiter, before))
            chunks += _joined(found, head)
            remarks += _remarks(found, head)
            before = found[-1].line
    names, total = head.names, sum(len(chunk.lines) for chunk in chunks)
    first = [row for row in rows[:_HEAD_ROWS] if not row.is_comment]
    if names is None and is_numbering(first, total, counts):
        names, chunks[:1] = first[0].cells, _joined(rows[1:], head)
    numbers = [
        np.arange(n.start, n.stop, dtype=np.int32) if isinstance(n := c.lines, range) else n
        for c in chunks
    ]
    return Table(names, head.width, np.concatenate(numbers), head.doubt, remarks, chunks)


def read_table(path: Path, counts: Collection[int] = ()) -> Table:
    """Read a table, passing over titles above it, comments and empty rows.

    Args:
        path: The file.
        counts: The numbers of rows that are expected, which tell a header of digits from values.
    """
    with path.open("rb") as file:
        wide = wide_encoding(file.read(4))
    try:
        with path.open(encoding=wide or "utf-8") as stream:
            return _read(stream, counts)
    except UnicodeError:
        if wide:
            raise ValueError(_NOT_TEXT) from None
    # Digits are the same in every code page; only a column's name can come out wrong.
    with path.open(encoding="cp1252", errors="replace") as stream:
        return _read(stream, counts)
