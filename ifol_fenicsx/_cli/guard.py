"""Keep every command from replacing a file that it reads.

`check_outputs` compares the files that the flags name, before any work. `watching` adds those that
only running the problem file reveals, such as its default mesh and its own data.
"""

import html
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from ifol_fenicsx._io.fields.spec import parse_file
from ifol_fenicsx._io.fields.writers import heavy_path
from ifol_fenicsx._io.meshes.hdf5 import read_hdf5
from ifol_fenicsx._problem.problem_file import bundled
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.paths import check_writable

_OUTPUT_FLAGS = {"output": "-o", "outputs": "--outputs", "json": "--json", "plot": "--plot"}
# The text of a DataItem that names a file, and the address of an included document.
_REFERENCE = re.compile(
    r"""<DataItem\b[^<>]*\bFormat\s*=\s*["'](?:HDF|Binary)[^<>]*>([^<]+)"""
    r"""|\bhref\s*=\s*["']([^"'<>]+)"""
)
_recorders: list[set[str]] = []


class _Output(NamedTuple):
    """A file to be written: `given` after `flag`, or its companion."""

    path: Path
    flag: str
    given: str


def check_outputs(arguments: Namespace) -> None:
    """Refuse an output that is one of the command's inputs, or another output. Collective."""
    with together(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            outputs = _outputs(arguments)
            _refuse_inputs(outputs, _inputs(arguments))
            for first, second in combinations(outputs, 2):
                if os.path.realpath(first.path) == os.path.realpath(second.path):
                    raise ValueError(
                        f"{first.flag} {first.given} and {second.flag} {second.given} would both "
                        f"write {second.path}. Give them different names."
                    )
            for output in outputs:
                _check_companion(output)


@contextmanager
def watching(arguments: Namespace) -> Iterator[None]:
    """Refuse, at the end of the block, an output that any rank has read in it. Collective."""
    outputs = [output for output in _outputs(arguments) if os.path.isfile(output.path)]
    opened: set[str] = set()
    if outputs:
        _install_hook()
    _recorders.append(opened)
    try:
        yield
    finally:
        _recorders.pop()
    with together(MPI.COMM_WORLD):
        if outputs:
            # A module whose bytecode is cached is imported without opening its source.
            spaces = [getattr(module, "__dict__", {}) for module in list(sys.modules.values())]
            opened |= {file for space in spaces if isinstance(file := space.get("__file__"), str)}
            _refuse_inputs(outputs, [(Path(file), "a file that is read") for file in opened])


@cache
def _install_hook() -> None:
    """Have Python report each file that it opens. A hook cannot be removed, so there is one."""

    def record(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and _recorders and not isinstance(details[0], int):
            file, _, flags = details
            if not flags & (os.O_WRONLY | os.O_TRUNC):
                _recorders[-1].add(os.path.abspath(os.fsdecode(file)))

    sys.addaudithook(record)


def picture_path(arguments: Namespace) -> str:
    """Return where a command that always draws puts its picture."""
    return arguments.plot or f"{os.path.splitext(arguments.output)[0]}.png"


def _outputs(arguments: Namespace) -> list[_Output]:
    outputs = []
    for key, flag in _OUTPUT_FLAGS.items():
        if given := getattr(arguments, key, None):
            outputs.append(_Output(Path(given), flag, given))
            # The commands that take --rtol are those that write fields.
            if hasattr(arguments, "rtol") and Path(given).suffix.lower() == ".xdmf":
                outputs.append(_Output(heavy_path(Path(given)), flag, given))
    # With no --plot, `stats` names its picture after its output.
    if getattr(arguments, "plot", "") is None and hasattr(arguments, "output"):
        outputs.append(_Output(Path(picture_path(arguments)), "-o", arguments.output))
    return outputs


def _inputs(arguments: Namespace) -> Iterator[tuple[Path, str]]:
    """Yield each file that the flags name, and what it is."""
    given = vars(arguments)
    if problem := given.get("problem"):
        bundled_form = None if os.path.isfile(problem) else bundled("forms").get(problem)
        yield bundled_form or Path(problem), "the problem file"
    if operator := given.get("operator"):
        yield Path(operator), "the operator"
    if cases := given.get("cases"):
        yield Path(os.path.expanduser(cases)), "the table of cases"
    for mesh in filter(None, [given.get("mesh"), *given.get("also", ())]):
        yield Path(os.path.expanduser(mesh)), "the mesh"
    for name, spec in given.get("input", ()):
        # Numbers name no file, and reading the input reports any other fault.
        with suppress(ValueError):
            yield parse_file(spec)[0], f"the input {name!r}"
    for name, text in given.get("set", ()):
        yield Path(os.path.expanduser(text)), f"the setting {name!r}"


def _with_companions(path: Path, seen: set[str]) -> Iterator[Path]:
    """Yield a file, and those that it keeps its data in if it is XDMF."""
    if not os.path.isfile(path) or os.path.realpath(path) in seen:
        return
    seen.add(os.path.realpath(path))
    yield path
    if path.suffix.lower() not in (".xdmf", ".xmf", ".xml") or not os.access(path, os.R_OK):
        return
    content = path.read_bytes()
    # Searched and not parsed, so that the data of a damaged file are safe too.
    encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8"
    for match in _REFERENCE.finditer(content.decode(encoding, "replace")):
        address = html.unescape(match[1] or match[2]).strip()[:4096]
        # Both the file's name and the dataset's may hold colons.
        for end in re.finditer(r":|\Z", address):
            yield from _with_companions(path.parent / address[: end.start()], seen)


def _refuse_inputs(outputs: list[_Output], inputs: Iterable[tuple[Path, str]]) -> None:
    existing = [output for output in outputs if os.path.isfile(output.path)]
    for source, what in inputs if existing else ():
        for file in _with_companions(source, set()):
            for output in existing:
                if file.samefile(output.path):
                    role = what if file is source else f"which holds the data of {source}, {what}"
                    raise ValueError(
                        f"{output.flag} {output.given} would replace {file}, {role}. "
                        f"Give {output.flag} another name."
                    )


def _check_companion(output: _Output) -> None:
    """Refuse to replace a data file that the user did not name, unless it is an earlier result."""
    if output.path == Path(output.given) or not os.path.exists(output.path):
        return
    check_writable(output.path)
    if os.path.exists(output.given):
        return
    with suppress(OSError, ValueError):
        members = read_hdf5(output.path, wanted="/[^/]*", limit=0).members
        if set(members) == {"cells", "points", "steps"}:
            return
    raise ValueError(
        f"{output.flag} {output.given} keeps its arrays in {output.path}, and would replace the "
        f"other data that this file holds. Give {output.flag} another name, or remove the file."
    )
