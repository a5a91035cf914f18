"""Write Functions to a file, once or as a series."""

import math
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ifol_fenicsx._io.fields.evaluate import blocks, split
from ifol_fenicsx._io.fields.gather import WholeMesh
from ifol_fenicsx._io.fields.writers import WRITERS
from ifol_fenicsx._io.meshes import Domain
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.paths import FIELD_SUFFIXES, check_writable, writing_to


def write_fields(
    path: str | os.PathLike[str],
    fields: Mapping[str, Any] | Iterable[Mapping[str, Any]],
    domain: Domain,
    *,
    times: Iterable[float] | None = None,
) -> None:
    """Write fields as .xdmf, .npy or .csv. Collective.

    The file does not depend on the number of ranks. If the call fails, an earlier file stays as
    it was. See docs/field-files.md for what each format holds.

    Args:
        path: The file; its suffix chooses the format.
        fields: Functions by name, or a series of such mappings with the same names. A series is
            consumed one step at a time, so its steps may reuse their Functions. A list of blocks
            counts as one mixed Function. If a Function is on a moved mesh, as those of a problem
            with a geometry are, its whole step is written on that mesh.
        domain: The mesh, with the order of the nodes and cells in its file.
        times: The rising time of each step of a series. By default 0, 1, 2, ...

    Raises:
        OSError: The file cannot be written.
        ValueError: The suffix is unknown, or the fields or times do not fit together.
    """
    path, comm = Path(path), domain.mesh.comm
    series = not isinstance(fields, Mapping)
    steps = [fields] if isinstance(fields, Mapping) else fields
    clock = iter(count() if times is None else times)

    def refuse(cause: str) -> ValueError:
        return ValueError(f"Cannot write {path}: {cause}")

    if times is not None and not series:
        raise refuse("times were given for a single set of fields. Give a list of such sets.")
    whole = WholeMesh(domain)
    with ExitStack() as stack:
        with together(comm), writing_to(path):
            if comm.rank == 0:
                check_writable(path, FIELD_SUFFIXES)
                add = stack.enter_context(WRITERS[path.suffix.lower()](path, whole, series))
        layout, last, shown = None, -math.inf, domain.mesh
        for step in steps:
            time = float(next(clock, math.nan))
            if not last < time < math.inf:
                raise refuse("times must be finite and rising, one for each step.")
            if not step:
                raise refuse("there is no field. Give at least one.")
            for name, field in step.items():
                if not all(_is_on(domain.mesh, f) for f in blocks(field) or [None]):
                    raise refuse(f"{name!r} is not a Function on the domain's mesh. Leave it out.")
            meshes = (f.function_space.mesh for field in step.values() for f in blocks(field))
            moved, *others = [each for each in meshes if each is not domain.mesh] or [domain.mesh]
            with together(comm):
                if not all(np.array_equal(each.geometry.x, moved.geometry.x) for each in others):
                    raise refuse("the fields are on unlike moved meshes. Give each mesh a step.")
            if moved is not shown:
                whole.move_to(shown := moved)
            found = {name: [f.ufl_element() for f in blocks(each)] for name, each in step.items()}
            layout, last = layout or found, time
            if found != layout:
                raise refuse("the steps differ in their fields. Give the same ones at each step.")
            names = islice(layout, 1 if path.suffix.lower() == ".npy" else None)
            parts = split({name: step[name] for name in names})
            gathered = {name: whole.field(f) for name, f in parts.items()}
            with together(comm), writing_to(path):
                if comm.rank == 0:
                    add(time, gathered)
        if layout is None:
            raise refuse("the series is empty. Give at least one step.")
        if times is not None and next(clock, None) is not None:
            raise refuse("there are more times than steps. Give one for each step.")
        with together(comm), writing_to(path):
            stack.close()


def _is_on(mesh: Any, f: Any) -> bool:
    """Whether an object is a Function on a mesh, or on a moved mesh with its very topology."""
    if not isinstance(f, fem.Function):
        return False
    return f.function_space.mesh.topology._cpp_object is mesh.topology._cpp_object
