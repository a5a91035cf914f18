"""Many cases in one command: their inputs from a table, and their outputs to one."""

from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from dolfinx import fem

from ifol_fenicsx._cli.setting import WORLD, Case, require_writable, say
from ifol_fenicsx._io.fields import read_input
from ifol_fenicsx._io.fields.cases import column_names, read_cases, write_cases
from ifol_fenicsx._problem.states import Present
from ifol_fenicsx._runtime.collective import together

type Rows = dict[str, np.ndarray]

# A single case's outputs are printed if they have no more entries than this.
_PRINTED = 12


def check_destinations(arguments: Namespace, suffixes: Sequence[str]) -> None:
    """Refuse paths before any work. With --cases, a .csv after -o is the table. Collective."""
    if arguments.output is None and arguments.outputs is None:
        raise ValueError("Give -o FILE for the fields, or --outputs FILE.csv, or both.")
    if arguments.cases and not arguments.outputs and arguments.output.lower().endswith(".csv"):
        arguments.outputs, arguments.output = arguments.output, None
    require_writable(arguments.output, suffixes)
    require_writable(arguments.outputs, (".csv",))


class CaseTable:
    """The inputs of each row of --cases, with those of --input. Collective.

    Attributes:
        count: The number of cases.
        numbers: What the table gives for each input. For a Function, that is its one value.
        labels: The table's other columns.
    """

    def __init__(self, case: Case, arguments: Namespace) -> None:
        inputs = case.discrete.inputs
        self._shared = case.given_inputs(arguments)
        with together(WORLD):
            shapes = {name: tuple(each.target.ufl_shape) for name, each in inputs.items()}
            table = read_cases(Path(arguments.cases).expanduser(), shapes)
        self.count, self.numbers, self.labels = table.count, table.values, table.labels
        self._units = {}
        for name, each in inputs.items():
            if name in self._shared and name in self.numbers:
                raise ValueError(f"The input {name!r} is in {arguments.cases} and in --input too.")
            if name in self._shared and self._shared[name].shape != each.shape:
                raise ValueError(f"With --cases, --input {name}= must hold one sample.")
            if name in self.numbers and isinstance(each.target, fem.Function):
                self._units[name] = _units(case, each.target)
            elif name in self._shared or name in self.numbers:
                continue
            elif isinstance(each.distribution, Present):
                self._shared[name] = each.distribution.values
            else:
                wanted = ", ".join(column_names(name, shapes[name]))
                others = [label for label, _ in self.labels]
                raise ValueError(
                    f"{arguments.cases} has no column for the input {name!r}; its other columns "
                    f"are {others}. Add {wanted}, or give --input {name}=VALUE for all cases."
                )

    def __call__(self, cases: Sequence[int]) -> Rows:
        """Return some cases as a batch."""
        x = {name: values[list(cases)] for name, values in self.numbers.items()}
        x |= {name: x[name].reshape(len(cases), -1) @ units for name, units in self._units.items()}
        return x | {n: np.broadcast_to(a, (len(cases), *a.shape)) for n, a in self._shared.items()}


def _units(case: Case, target: fem.Function) -> np.ndarray:
    """Return the dofs of a uniform field for each entry of its value."""
    size = int(np.prod(target.ufl_shape))
    units = np.eye(size).reshape(size, *target.ufl_shape)
    if target.ufl_element().is_symmetric:
        units = (units + units.swapaxes(1, 2)) / 2
    texts = (",".join(map(str, unit.ravel())) for unit in units)
    return np.array([read_input(text, target, case.domain) for text in texts])


class Results:
    """Collects the outputs of each case, for --outputs.

    Attributes:
        wanted: Whether there is a file to write.
    """

    def __init__(self, case: Case, arguments: Namespace, table: CaseTable | None = None) -> None:
        self._case, self._table = case, table
        self._path, self._steps = arguments.outputs, arguments.steps
        self.wanted = self._path is not None
        if self.wanted and not case.problem.outputs:
            raise ValueError(
                f"The problem has no outputs to write to {self._path}. Name some in "
                "Problem(..., outputs={...}), or write the fields with -o FILE.xdmf."
            )
        self._inputs: list[Rows] = []
        self._outputs: list[Rows] = []

    def of_solutions(self, u: np.ndarray, x: Mapping[str, np.ndarray]) -> Rows:
        """Return the outputs of some solutions, in float64. Collective over the mesh's ranks."""
        with jax.enable_x64(True):
            found = self._case.problem.evaluate(u, x, history=bool(self._steps))
            return {name: np.asarray(values) for name, values in found.items()}

    def add(self, x: Mapping[str, np.ndarray], outputs: Rows) -> None:
        """Keep the next case."""
        if self.wanted:
            targets = self._case.discrete.targets
            number, given = len(self._inputs), self._table.numbers if self._table else {}
            constants = {
                name: x[name] for name in targets if isinstance(targets[name], fem.Constant)
            }
            self._inputs.append(constants | {name: rows[number] for name, rows in given.items()})
            self._outputs.append(outputs)

    def add_all(self, x: Mapping[str, np.ndarray], outputs: Rows) -> None:
        """Keep one case or a batch, and print the outputs of a single one. Collective."""
        batch = self._case.discrete.check(x, finite=False)
        for number, sample in enumerate(batch.samples()):
            self.add(
                sample, {n: a if batch.size is None else a[number] for n, a in outputs.items()}
            )
        if batch.size is None and not self._steps:
            for name, values in outputs.items():
                if values.size <= _PRINTED:
                    say(f"{name}: {', '.join(f'{value:.6g}' for value in values.ravel())}")

    def write(self) -> None:
        """Write the table from the first rank. Collective."""
        if not self.wanted:
            return
        with together(WORLD):
            if WORLD.rank == 0:
                self._write()
        say(f"Wrote the outputs to {self._path}.")

    def _write(self) -> None:
        time = 1 if self._steps else 0
        given = [c for n, a in self._inputs[0].items() for c in column_names(n, a.shape)]
        found = [c for n, a in self._outputs[0].items() for c in column_names(n, a.shape[time:])]
        found = [f"{name} (output)" if name in given else name for name in found]
        names = ["step"] * time + given + found
        # A table of results can serve as the cases of another run.
        labels = [
            each for each in (self._table.labels if self._table else []) if each[0] not in names
        ]
        if not labels:
            labels = [("case", [str(number) for number in range(len(self._inputs))])]

        def rows() -> Iterator[list[object]]:
            for number, (x, outputs) in enumerate(zip(self._inputs, self._outputs, strict=True)):
                inputs = [value for each in x.values() for value in np.ravel(each)]
                for step in range(self._steps or 1):
                    values = (each[step] if time else each for each in outputs.values())
                    texts: list[object] = [cells[number] for _, cells in labels]
                    yield (
                        texts + [step + 1] * time + inputs + [v for a in values for v in a.ravel()]
                    )

        write_cases(Path(self._path), [name for name, _ in labels] + names, rows())
