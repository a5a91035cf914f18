"""What the benchmarks share: problems, timed training, error measures and tables."""

import argparse
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (the binary DOLFINx needs it first)

import jax
import numpy as np
from dolfinx import fem

import ifol_fenicsx as ifol
from ifol_fenicsx._problem.problem_file import run_file
from ifol_fenicsx._solvers.reference.equations import Equations

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks" / "results"
MESHES = Path(os.environ.get("IFOL_MESHES", ROOT.parent / "shared" / "meshes"))
# More problems, each a file whose `build()` returns a Problem.
PROBLEMS = Path(os.environ.get("IFOL_PROBLEMS", ROOT.parent / "shared" / "problems"))
OUTSIDE = {path.stem: path for path in sorted(PROBLEMS.glob("*.py"))}
LETTERS = "fol_3D_tet_mesh_coarse.med", "fol_3D_tet_mesh.med", "letters, refined"
# The default method with no draft, so that `predict` is the iFOL network and its projection.
NETWORK = "ifol"
RESULTS.mkdir(exist_ok=True)
shapes = run_file(ROOT / "demos" / "_shapes.py")


def arguments(text: str | None, minutes: float, samples: int = 100, **choices: Any) -> Any:
    """Parse the flags that every benchmark has, and lists of cases to run."""
    parser = argparse.ArgumentParser(description=text)
    parser.add_argument("--minutes", type=float, default=minutes, help="of each training")
    parser.add_argument("--samples", type=int, default=samples, help="unseen test samples")
    parser.add_argument("--seed", type=int, default=0, help="of training; tests use the next")
    parser.add_argument("--reuse", action="store_true", help="load the operators of an earlier run")
    for name, values in choices.items():
        parser.add_argument(f"--{name}", nargs="+", choices=list(values), default=list(values))
    return parser.parse_args()


def build(form: str, mesh: str | Path | None = None, **settings: Any) -> ifol.Problem:
    """Build a bundled form. A .med file is one of the paper's meshes, which are not in the repo."""
    if form in OUTSIDE:
        return run_file(OUTSIDE[form]).build(**settings)
    module = ifol.problem_file(form)
    if mesh in ("letters, refined", "letters, refined twice"):
        mesh = _refined_letters(twice=mesh == "letters, refined twice")
    if isinstance(mesh, str) and mesh.endswith(".med") and not (mesh := MESHES / mesh).exists():
        print(f"Skipped: {mesh} is missing. docs/benchmarks.md says where it comes from.")
        sys.exit(0)
    return module.build(ifol.read_mesh(mesh) if mesh else module.default_domain(), **settings)


def _refined_letters(twice: bool) -> Path:
    """Cut each tetrahedron of the 5,485-node letters into eight, once or twice."""
    path = RESULTS / ("letters-twice.inp" if twice else "letters.inp")
    if path.exists():
        return path
    build("diffusion", "fol_3D_tet_mesh.med")
    domain = ifol.read_mesh(_refined_letters(False) if twice else MESHES / "fol_3D_tet_mesh.med")
    V = fem.functionspace(domain.mesh, ("Lagrange", 2))
    x, cells = V.tabulate_dof_coordinates(), V.dofmap.list
    # Nodes 4 to 9 halve the edges. The inner octahedron is cut along its shortest diagonal.
    parts = [cells[:, part] for part in ([0, 9, 8, 7], [1, 9, 6, 5], [2, 8, 6, 4], [3, 7, 5, 4])]
    diagonals = np.array([[9, 4], [8, 5], [7, 6]])
    shortest = np.linalg.norm(np.diff(x[cells[:, diagonals]], axis=2), axis=(2, 3)).argmin(axis=1)
    for i, diagonal in enumerate(diagonals):
        parts += [
            cells[shortest == i][:, [*diagonal, a, b]]
            for a in diagonals[i - 1]
            for b in diagonals[i - 2]
        ]
    lines = ["*Node", *(f"{i}, {a}, {b}, {c}" for i, (a, b, c) in enumerate(x, 1))]
    lines += ["*Element, type=C3D4"]
    lines += [", ".join(map(str, [i, *c])) for i, c in enumerate(np.concatenate(parts) + 1, 1)]
    for name in ("left_bc", "right_bc"):
        lines += [f"*Nset, nset={name}", *map(str, np.add(domain.dofs(V, name), 1))]
    path.write_text("\n".join(lines) + "\n")
    return path


def fields(problem: ifol.Problem, draw: Any, count: int, seed: int) -> dict[str, np.ndarray]:
    """Draw the problem's only input from another distribution."""
    ((name, (target, _)),), rng = problem.inputs.items(), np.random.default_rng(seed)
    points = target.function_space.tabulate_dof_coordinates().T
    return {name: np.array([draw(rng)(points) for _ in range(count)])}


def pick(x: dict[str, np.ndarray], which: Any) -> dict[str, np.ndarray]:
    """Index a batch."""
    return {name: values[which] for name, values in x.items()}


def seconds(call: Callable[[], Any], repeats: int = 3, limit: float = np.inf) -> float:
    """Return the median time of a call, after one to warm it. Repeats end after `limit` seconds."""
    times: list[float] = []
    while len(times) <= repeats and sum(times[1:]) < limit:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def use_one_core() -> None:
    """Start this script again on one core, unless it has only one. Thread pools then see that."""
    if len(cores := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, [min(cores)])
        os.execv(sys.executable, [sys.executable, *sys.argv])


def stresses(problem: ifol.Problem, u: Any, x: dict[str, np.ndarray]) -> np.ndarray:
    """Return P11 of hyperelastic samples, at the centre of each cell."""
    space = fem.functionspace(problem.unknown.function_space.mesh, ("DG", 0))
    P11 = problem.derived["P"][0, 0]
    return np.array(
        [problem.derive(P11, a, pick(x, i), space=space).x.array.copy() for i, a in enumerate(u)]
    )


def errors(u: Any, exact: np.ndarray) -> np.ndarray:
    """Return relative errors along the last axis."""
    return np.linalg.norm(np.asarray(u) - exact, axis=-1) / np.linalg.norm(exact, axis=-1)


def train(problem: Any, name: str, minutes: float | None, **options: Any) -> ifol.Operator:
    """Train, print the wall time, and keep the operator for other benchmarks."""
    if "--reuse" in sys.argv and (RESULTS / f"{name}.ifol").exists():
        return trained(problem[0] if isinstance(problem, list) else problem, name, minutes)
    # As for a first run, with nothing that XLA has compiled on disk.
    jax.config.update("jax_enable_compilation_cache", False)
    start = time.perf_counter()
    operator = ifol.train(problem, minutes=minutes, progress=False, **options)
    seconds = time.perf_counter() - start
    jax.config.update("jax_enable_compilation_cache", True)
    print(f"{name}: {operator.report.steps} steps in {seconds:.1f} s")
    operator.save(RESULTS / f"{name}.ifol")
    return operator


def trained(problem: Any, name: str, minutes: float | None, **options: Any) -> ifol.Operator:
    """Load the operator that an earlier benchmark kept, or else train it."""
    path = RESULTS / f"{name}.ifol"
    return ifol.load(path, problem) if path.exists() else train(problem, name, minutes, **options)


def cosine(found: Any, exact: np.ndarray) -> float:
    """Return the mean cosine of the angle between rows."""
    norms = np.linalg.norm(found, axis=1) * np.linalg.norm(exact, axis=1)
    return float(np.mean((np.asarray(found) * exact).sum(axis=1) / norms))


def relative(problem: ifol.Problem, u: Any, exact: np.ndarray, offset: Any = 0.0) -> np.ndarray:
    """Return each sample's relative error in each field, shape (samples, fields)."""
    norms = Equations.of(problem._discrete).norms
    return np.array(
        [norms(a - b) / norms(b - offset) for a, b in zip(np.asarray(u), exact, strict=True)]
    )


def absolute(u: Any, exact: np.ndarray) -> tuple[float, float]:
    """Return the mean absolute error, and the mean over the samples of the largest one."""
    gaps = np.abs(np.asarray(u) - exact)
    return float(gaps.mean()), float(gaps.max(axis=1).mean())


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    # Not getrusage, whose figure a process inherits from its parent.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def table(name: str, columns: list[str], rows: dict[str, Any]) -> None:
    """Print a table in Markdown, and keep it as JSON."""

    def cell(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)

    print(f"\n| {name} | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for label, values in rows.items():
        print(f"| {label} | {' | '.join(map(cell, values))} |", flush=True)
    records = {label: dict(zip(columns, values, strict=True)) for label, values in rows.items()}
    file = "".join(letter if letter.isalnum() else "_" for letter in name)
    (RESULTS / f"{file}.json").write_text(json.dumps(records, indent=1, default=float))
