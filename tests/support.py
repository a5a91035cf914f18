"""Small problems, plain DOLFINx answers, and child processes."""

import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import ifol_fenicsx as ifol
from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._runtime import jit

ROOT = Path(__file__).resolve().parents[1]
# A neural field with one latent step, which compiles sooner than the preset's.
NETWORK_ALONE = Recipe()
TOOLS = Path(sys.executable).parent

# The problems here are tiny, so optimising their kernels costs far more than running them.
jit._compiler_flags = lambda: ["-O0", "-g0", "-w"]


def build(form, where, comm=MPI.COMM_WORLD, **settings):
    return ifol.problem_file(form).build(ifol.read_mesh(where, comm), **settings)


def draft_alone():
    """Leave the latent steps unlearned, as their gradient is slow to compile."""
    return mock.patch("ifol_fenicsx._training.basis_run.BasisRun._learns_steps", False)


def routed(op, **changes):
    """The operator as it would be if training had measured something else."""
    strategy = replace(op._archive.strategy, **changes)
    return ifol.Operator(replace(op._archive, strategy=strategy), op.problem)


def first(x, number=0):
    return {name: values[number] for name, values in x.items()}


def errors(u, exact):
    return np.linalg.norm(np.asarray(u) - exact, axis=-1) / np.linalg.norm(exact, axis=-1)


def assign(problem, x):
    for name, (target, _) in problem.inputs.items():
        (target.value if isinstance(target, fem.Constant) else target.x.array)[...] = x[name]


def residual_of(problem):
    form = problem.form
    return form if form.arguments() else ufl.derivative(form, problem.unknown)


def plain_solver(problem, **options):
    """A user's own solver for the problem's objects."""
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    tight = {"snes_rtol": 1e-12, "snes_stol": 1e-14, "snes_error_if_not_converged": True}
    return NonlinearProblem(
        residual_of(problem),
        problem.unknown,
        bcs=list(problem.bcs),
        petsc_options_prefix="plain_",
        petsc_options=tight | (options or direct),
    )


def poisson(n=6, *, degree=1, held=True, backend="auto", comm=MPI.COMM_WORLD):
    """-div(k grad u) = f with u = g on the left: a field, a load and a Dirichlet value."""
    msh = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, k, v = fem.Function(V, name="u"), fem.Function(V), ufl.TestFunction(V)
    f, g = fem.Constant(msh, 1.0), fem.Constant(msh, 0.0)
    F = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx
    inputs = {"k": (k, ifol.fourier(0.2, 1.0)), "f": (f, ifol.uniform(0.5, 2.0))}
    if not held:
        return ifol.Problem(F, u, inputs=inputs, backend=backend)
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    inputs["g"] = g, ifol.normal(0.0, 1.0)
    return ifol.Problem(F, u, bcs=[fem.dirichletbc(g, left, V)], inputs=inputs, backend=backend)


def plate(n=24, comm=MPI.COMM_WORLD):
    """Nonlinear conduction with a varying field, Dirichlet value and flux, and a fixed source."""
    msh = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    T, k, source, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    source.interpolate(lambda x: x[0] * x[1])
    wall, h = fem.Constant(msh, 300.0), fem.Constant(msh, 1.0)
    F = (k * (1 + (T - 300) / 20) * ufl.dot(ufl.grad(T), ufl.grad(v)) - source * v) * ufl.dx(
        degree=2
    )
    F += h * (T - 300) * v * ufl.ds(degree=2)
    left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)

    def conductivity(rng):
        a, b = rng.uniform(0.5, 2, 2)
        return lambda x: a + b * x[1] ** 2

    inputs = {"k": (k, conductivity), "wall": (wall, ifol.uniform(305, 310))}
    inputs["h"] = h, ifol.uniform(0.5, 2)
    return ifol.Problem(F, T, bcs=[fem.dirichletbc(wall, left, V)], inputs=inputs)


@contextmanager
def files_up_to(size):
    """Stand in for a full disk: no file of this process or its children grows past a size."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def environment(**changes):
    """Python's own copy of the environment, which lacks what MPI has added to this process's."""
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    search = f"{TOOLS}{os.pathsep}{os.environ['PATH']}"
    own = {"PYTHONPATH": path, "PATH": search, "PYTHONDONTWRITEBYTECODE": ""}
    return {**os.environ, **own, **changes}


def execute(*command, ranks=None, cwd=None, timeout=400, **changes):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    return subprocess.run(
        [*launcher, *map(str, command)],
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env=environment(**changes),
    )


def succeed(*command, **options):
    result = execute(*command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result
