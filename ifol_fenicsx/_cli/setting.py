"""From a command's flags to a problem and its inputs, and from results to a file."""

import ast
import inspect
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ifol_fenicsx._cli.guard import watching
from ifol_fenicsx._io.fields import check_writable, read_input, write_fields
from ifol_fenicsx._io.meshes import Domain, read_mesh
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.problem import Problem
from ifol_fenicsx._problem.problem_file import problem_file
from ifol_fenicsx._runtime.collective import together

WORLD = MPI.COMM_WORLD


def say(text: str) -> None:
    """Print a line, from one rank."""
    if WORLD.rank == 0:
        print(text, flush=True)


def require_writable(path: str | None, suffixes: Collection[str] | None = None) -> None:
    """Refuse an output path before any work is done. Collective."""
    with together(WORLD):
        if path is not None and WORLD.rank == 0:
            check_writable(path, suffixes)


def settings(function: Callable[..., Any], pairs: list[tuple[str, str]]) -> dict[str, Any]:
    """Turn the texts of --set into arguments for a function, after its first one."""
    parameters = dict(list(inspect.signature(function).parameters.items())[1:])
    names = [name for name, each in parameters.items() if each.kind != each.VAR_KEYWORD]
    values: dict[str, Any] = {}
    for name, text in pairs:
        if name not in names and len(names) == len(parameters):
            raise ValueError(
                f"There is no setting {name!r}. There are: {', '.join(names) or 'none'}."
            )
        default = parameters[name].default if name in names else None
        try:
            literal = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
        except (ValueError, SyntaxError):
            literal = text
        if isinstance(default, int | float) and not isinstance(literal, int | float):
            raise ValueError(f"The setting {name!r} takes a value like {default}, not {text!r}.")
        if isinstance(default, str):
            literal = text
        values[name] = float(literal) if isinstance(default, float) else literal
    return values


@dataclass(frozen=True)
class Case:
    """A problem on a domain."""

    domain: Domain
    problem: Problem

    @property
    def discrete(self) -> DiscreteProblem:
        """The problem's discretisation."""
        return self.problem._discrete

    @classmethod
    def build(cls, arguments: Namespace, mesh: str | None, *, whole: bool = False) -> "Case":
        """Run the problem file. With `whole`, each rank gets all of the mesh, where it can."""
        with watching(arguments):
            return cls._run(arguments, mesh, MPI.COMM_SELF if whole else WORLD)

    @classmethod
    def _run(cls, arguments: Namespace, mesh: str | None, comm: MPI.Comm) -> "Case":
        module = problem_file(arguments.problem)
        values = settings(module.build, arguments.set)
        if mesh is not None:
            domain = read_mesh(mesh, comm)
        elif not hasattr(module, "default_domain"):
            raise ValueError(
                f"{arguments.problem} has no default_domain(). Give a mesh with --mesh."
            )
        elif "comm" in inspect.signature(module.default_domain).parameters:
            domain = module.default_domain(comm=comm)
        else:
            domain = module.default_domain()
        if not isinstance(domain, Domain):
            raise TypeError(
                f"default_domain() must return what ifol.read_mesh does, not {domain!r}."
            )
        problem = module.build(domain, **values)
        if not isinstance(problem, Problem):
            raise TypeError(
                f"build() in {arguments.problem} must return a Problem, not {problem!r}."
            )
        return cls(domain, problem)

    def given_inputs(self, arguments: Namespace) -> dict[str, np.ndarray]:
        """Read the inputs of --input."""
        known, x, moves = self.discrete.inputs, {}, self.discrete.geometry is not None
        for name, spec in arguments.input:
            if name not in known or name in x:
                fault = "is given twice" if name in x else f"is not among {list(known)}"
                raise ValueError(f"The input {name!r} {fault}.")
            with watching(arguments):
                x[name] = read_input(spec, known[name].target, self.domain, moves)
        return x

    def inputs(self, arguments: Namespace) -> dict[str, np.ndarray]:
        """Read the inputs that are given, and draw the others."""
        known, x = self.discrete.inputs, self.given_inputs(arguments)
        if missing := [name for name in known if name not in x]:
            with watching(arguments):
                drawn = self.problem.sample(1, arguments.seed)
            x |= {name: drawn[name][0] for name in missing}
            if random := [name for name in missing if self.problem.inputs[name][1] is not None]:
                say(f"Not given, so drawn with seed {arguments.seed}: {', '.join(random)}.")
        if arguments.steps and self.discrete.check(x).size is not None:
            raise ValueError("--steps takes one sample, but an input file holds several.")
        return x

    def input_fields(self, x: dict[str, np.ndarray]) -> dict[str, Any]:
        """Return one sample's inputs: Functions as Functions, and Constants as arrays."""
        fields: dict[str, Any] = dict(x)
        for name, each in self.discrete.inputs.items():
            if isinstance(each.target, fem.Function):
                fields[name] = fem.Function(each.target.function_space, name=name)
                fields[name].x.array[:] = x[name]
                if geometry := self.discrete.geometry:
                    fields[name] = geometry.carry(fields[name], x)
        return fields

    def write(self, path: str, u: Any, x: dict[str, np.ndarray], states: dict[str, Any]) -> None:
        """Write a result with its input and derived fields; a batch or rollout as a series.

        A rollout has `states`. Each of its steps is written with the states that it started from.
        """
        u, states = np.asarray(u, np.float64), {n: np.asarray(a) for n, a in states.items()}
        if states:
            later = ({name: a[step] for name, a in states.items()} for step in range(len(u) - 1))
            series = zip(u, (x | each for each in ({}, *later)), strict=True)
            self.write_series(path, series, range(1, len(u) + 1))
        elif u.ndim > 1:
            self.write_series(path, zip(u, self.discrete.check(x).samples(), strict=True))
        else:
            write_fields(path, self._fields(path, u, x), self.domain)

    def write_series(self, path: str, pairs: Iterable[Any], times: range | None = None) -> None:
        """Write pairs of a solution and its inputs, one at a time."""
        series: Iterator[dict[str, fem.Function]] = (self._fields(path, u, x) for u, x in pairs)
        write_fields(path, series, self.domain, times=times)

    def _fields(self, path: str, u: np.ndarray, x: dict[str, Any]) -> dict[str, Any]:
        problem, solution = self.problem, self.problem.function(u, x)
        if path.lower().endswith(".npy"):
            return {"u": solution}
        others = {n: f for n, f in self.input_fields(x).items() if isinstance(f, fem.Function)}
        for name in problem.derived:
            others[f"{name} (derived)" if name in others else name] = problem.derive(name, u, x)
        blocks = solution if isinstance(solution, list) else [solution]
        # "f" is what DOLFINx calls a Function that was given no name.
        names = ["u" if block.name == "f" else block.name for block in blocks]
        names = [f"{n}_{i}" if names.count(n) > 1 else n for i, n in enumerate(names)]
        names = [f"{name} (solution)" if name in others else name for name in names]
        return dict(zip(names, blocks, strict=True)) | others
