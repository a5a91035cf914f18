"""A set of solved samples in one HDF5 file. docs/file-format.md has the layout."""

import json
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ifol_fenicsx._cli.setting import WORLD, Case
from ifol_fenicsx._cli.spread import Spread
from ifol_fenicsx._forms.fields import Field, split_fields
from ifol_fenicsx._io.fields.hdf5_output import Hdf5Output
from ifol_fenicsx._io.meshes import Domain
from ifol_fenicsx._io.meshes.hdf5 import read_hdf5
from ifol_fenicsx._problem.fingerprint import legacy
from ifol_fenicsx._problem.fingerprint.comparison import Comparison
from ifol_fenicsx._problem.fingerprint.record import fingerprint
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.paths import replacing, writing_to
from ifol_fenicsx._solvers.solution import Solution

VERSION = 2
_FORMAT = "ifol_fenicsx sample set"
_PENDING, _SOLVED, _FAILED = range(3)


class _Nodes:
    """A field's nodes on the first rank, in an order that no partition changes. Collective.

    Dofs that are integrals have signs that depend on the partition. Their field is given by its
    values at the nodes of a discontinuous space that holds it.
    """

    def __init__(self, field: Field, domain: Domain) -> None:
        mesh, order, self._comm = domain.mesh, domain._order, domain.mesh.comm
        self._moments = None if field.nodal or field.element.is_real else field
        if self._moments is not None:
            (field,) = split_fields(field.broken)
        count = field.space.dofmap.index_map.size_local
        self._dofs = field.dofs[:count]
        if field.element.is_real:
            self.coordinates, self._order = np.zeros((1, 3)), np.zeros(1, int)
            self.shape = 1, field.dofs.shape[1]
            return
        x = field.space.tabulate_dof_coordinates()
        cell, row = np.zeros((2, len(x)))
        if not field.continuous:
            cell[field.cells] = order.cell_rows[:, None]
        elif field.cells.shape == mesh.geometry.dofmaps[0].shape:
            row[field.cells] = order.node_rows[mesh.geometry.dofmaps[0]]
        keys = np.concatenate(self._comm.allgather(np.c_[x, cell, row][:count]))
        grid = np.round(
            (keys[:, :3] - keys[:, :3].min(axis=0)) / np.ptp(keys[:, :3], axis=0).max(), 9
        )
        self._order = np.lexsort((*grid.T, keys[:, 3], keys[:, 4]))
        self.coordinates = keys[self._order, :3]
        copies = self._moments.dofs.shape[1] if self._moments else 1
        self.shape = len(keys), copies * field.dofs.shape[1]

    def gather(self, values: np.ndarray) -> np.ndarray:
        field = self._moments
        own = self._interpolate(field, values) if field else values[..., self._dofs]
        parts = self._comm.gather(own)
        return own if parts is None else np.concatenate(parts, axis=-2)[..., self._order, :]

    def _interpolate(self, field: Field, values: np.ndarray) -> np.ndarray:
        source, target = fem.Function(field.space), fem.Function(field.broken)
        result = np.empty((*values.shape[:-1], len(self._dofs), self.shape[1]))
        for step in np.ndindex(values.shape[:-1]):
            parts = np.hsplit(result[step], field.dofs.shape[1])
            for dofs, part in zip(field.dofs.T, parts, strict=True):
                source.x.array[:] = values[step][dofs]
                target.interpolate(source)
                part[:] = target.x.array[self._dofs]
        return result


class SampleSet(ExitStack):
    """Creates or reopens a set. All space is taken at the start, so a killed job damages nothing.

    Attributes:
        pending: The numbers of the samples that are not solved yet.
        witness: A solved sample to solve again and `confirm`, in a set of version 1, whose record
            of the problem tells too little. Otherwise None.
    """

    def __init__(self, case: Case, arguments: Namespace, spread: Spread, resume: bool) -> None:
        super().__init__()
        problem, self._path = case.discrete, Path(arguments.output)
        self._problem = problem
        time = (arguments.steps,) if arguments.steps else ()
        # By dataset: the input's name or None for the solution, its nodes, and a sample's shape.
        self._layout: dict[str, tuple[str | None, _Nodes | None, tuple[int, ...]]] = {}
        for number, field in enumerate(problem.fields):
            nodes = _Nodes(field, case.domain)
            self._layout[f"solution/{number}"] = None, nodes, (*time, *nodes.shape)
        for name, each in problem.inputs.items():
            group = "inputs/" + name.replace("%", "%25").replace("/", "%2F").replace(".", "%2E")
            if isinstance(each.target, fem.Constant):
                self._layout[f"{group}/0"] = name, None, each.shape
                continue
            for number, field in enumerate(split_fields(each.target.function_space)):
                nodes = _Nodes(field, case.domain)
                self._layout[f"{group}/{number}"] = name, nodes, nodes.shape
        try:
            self._begin(case, arguments, spread, resume)
        except BaseException:
            self.close()
            raise

    def _begin(self, case: Case, arguments: Namespace, spread: Spread, resume: bool) -> None:
        problem, count = self._problem, arguments.samples
        attributes = {"seed": arguments.seed, "samples": count, "steps": arguments.steps or 0}
        attributes["problem"] = "" if resume else json.dumps(fingerprint(problem))
        first = {name: values[0] for name, values in case.problem.sample(1, arguments.seed).items()}
        values = self._values(None, first) if spread.collects else {}
        found = None
        with together(WORLD):
            if WORLD.rank == 0:
                attributes["first_sample"] = float(sum(np.sum(v) for v in values.values()))
                if resume:
                    self._check_structure()
                else:
                    self._create(count, attributes)
                found = self._open(attributes)
        status, version, recorded = WORLD.bcast(found)
        self.pending: list[int] = np.flatnonzero(status != _SOLVED).tolist()
        self.witness: int | None = None
        if resume:
            self._compare(version, recorded)
            with together(WORLD):
                if WORLD.rank == 0:
                    self._check_values(attributes["first_sample"])
        if version == 1 and 0 < len(self.pending) < count:
            self.witness = int(np.argmax(status == _SOLVED))

    def confirm(self, x: dict[str, np.ndarray], solution: Solution) -> None:
        """Refuse the set if it has another solution for the sample `witness`. Collective."""
        values = self._values(self._problem.in_solvers_order(solution.u), x)
        # A field that is zero in theory holds the rounding errors of the others.
        rounding = 1e-12 * max(
            np.linalg.norm(a) for n, a in values.items() if n.startswith("solution")
        )
        with together(WORLD):
            for dataset, array in values.items() if WORLD.rank == 0 else ():
                errors = self._file["error_estimate"][self.witness] + solution.error_estimate
                gap = np.linalg.norm(self._file[dataset]["values"][self.witness] - array)
                if not gap <= (1e-6 + 10 * errors) * np.linalg.norm(array) + rounding:
                    raise self._refusal("it was begun with another problem, as its solutions show")

    def store(self, number: int, x: dict[str, np.ndarray], solution: Solution) -> None:
        """Write one sample. Collective over the ranks that share the mesh."""
        values = self._values(self._problem.in_solvers_order(solution.u), x)
        with together(self._problem.comm):
            if WORLD.rank == 0:
                with writing_to(self._path), self._output.changing():
                    self._write(number, values, solution)

    def _write(self, number: int, values: dict[str, Any], solution: Solution) -> None:
        for dataset, array in values.items():
            self._file[dataset]["values"][number] = array
        self._file["iterations"][number] = solution.iterations
        self._file["error_estimate"][number] = solution.error_estimate
        self._file["message"][number] = str(solution.message).encode()[:256]
        # The status is last, so a sample that is marked is whole.
        self._file.flush()
        self._file["status"][number] = _SOLVED if solution.converged else _FAILED
        self._file.flush()

    def _values(self, u: np.ndarray | None, x: dict[str, np.ndarray]) -> dict[str, Any]:
        arrays: dict[str, Any] = {
            dataset: u if n is None else x[n] for dataset, (n, *_) in self._layout.items()
        }
        return {
            dataset: arrays[dataset] if nodes is None else nodes.gather(arrays[dataset])
            for dataset, (_, nodes, _) in self._layout.items()
            if arrays[dataset] is not None
        }

    def _create(self, count: int, attributes: dict[str, Any]) -> None:
        with replacing(self._path) as draft, Hdf5Output(draft, "w") as output:
            file = output.file
            with output.changing():
                file.attrs.update(format=_FORMAT, version=VERSION, **attributes)
                file["status"] = np.full(count, _PENDING, np.int8)
                file["iterations"] = np.zeros(count, np.int64)
                file["error_estimate"] = np.full(count, np.nan)
                file["message"] = np.zeros(count, "S256")
            for dataset, (_, nodes, shape) in self._layout.items():
                with output.changing():
                    values = file.create_dataset(f"{dataset}/values", (count, *shape), "f8")
                    if nodes is not None:
                        file[f"{dataset}/coordinates"] = nodes.coordinates
                rows = max(1, 2**22 // int(np.prod(shape)))
                for start in range(0, count, rows):
                    blank = np.full((min(rows, count - start), *shape), np.nan)
                    with output.changing():
                        values[start : start + rows] = blank

    def _check_structure(self) -> None:
        """Have a child process open the file first, as a damaged one can crash the HDF5 library."""
        try:
            read_hdf5(self._path, wanted=".*", limit=0)
        except ValueError as error:
            raise OSError(f"Cannot open {self._path} as a sample set: {error}") from None

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"Cannot resume {self._path}: {cause}. Give the same, or another -o.")

    def _open(self, attributes: dict[str, Any]) -> tuple[np.ndarray, int, dict[str, Any]]:
        """Return each sample's status, the file's version, and its record of the problem."""
        try:
            self._output = self.enter_context(Hdf5Output(self._path, "r+"))
        except OSError as error:
            raise OSError(f"Cannot open {self._path} as a sample set: {error}") from None
        self._file = file = self._output.file
        if file.attrs.get("format") != _FORMAT:
            raise ValueError(
                f"Cannot resume {self._path}: it is not a sample set. Give another -o."
            )
        if file.attrs["version"] > VERSION:
            raise ValueError(
                f"Cannot resume {self._path}: its format is newer. Upgrade ifol_fenicsx."
            )
        for key in ("seed", "samples", "steps"):
            if file.attrs[key] != attributes[key]:
                raise self._refusal(f"it was begun with --{key} {file.attrs[key]}")
        return file["status"][:], file.attrs["version"], json.loads(file.attrs["problem"])

    def _compare(self, version: int, recorded: dict[str, Any]) -> None:
        """Refuse another problem. Collective."""
        if version == 1:
            found = legacy.describe(self._problem)
            if any(found[key] != value for key, value in recorded.items()):
                raise self._refusal("it was begun with another problem")
            return
        comparison = Comparison(recorded, self._problem)
        if cause := comparison.misfit or ", and ".join(comparison.differences):
            raise self._refusal(f"it was begun with another problem: {cause}")
        if not comparison.same_mesh:
            raise self._refusal("it was begun on another mesh")
        if comparison.changed_inputs:
            raise self._refusal("it was begun with other distributions")
        # Under another version of UFL the same code can give another fingerprint.
        if not comparison.exact and recorded["ufl"] == ufl.__version__:
            raise self._refusal("it was begun with other elements or quadrature")

    def _check_values(self, first_sample: float) -> None:
        if not np.isclose(self._file.attrs["first_sample"], first_sample, 1e-9, 0):
            raise self._refusal("it was begun with other distributions")
        for dataset, (_, nodes, _) in self._layout.items():
            if nodes is None:
                continue
            stored, wanted = self._file[dataset]["coordinates"], nodes.coordinates
            if stored.shape != wanted.shape or not np.allclose(stored, wanted, 1e-12, 1e-14):
                raise self._refusal("it was begun on another mesh")
