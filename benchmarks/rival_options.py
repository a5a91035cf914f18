"""The settings among which PETSc is tuned."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ifol_fenicsx._solvers.reference.options import multigrid

type Options = dict[str, Any]

_KEPT = {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}
# By the mesh's dimension, the dofs past which PETSc's own factorisations are far slower than
# MUMPS's, past which one for each sample is far slower than a kept one, and past which none fits.
_NATIVE = {1: np.inf, 2: np.inf, 3: 12_000}
_EACH_SAMPLE = {1: np.inf, 2: np.inf, 3: 60_000}
_ANY = {1: np.inf, 2: np.inf, 3: 300_000}


class Matrix(NamedTuple):
    """What decides which linear solvers are tried."""

    symmetric: bool
    size: int
    dim: int
    split: bool


def preconditioners(matrix: Matrix) -> dict[str, Options]:
    """Return the preconditioners to try, the likely best first."""
    factor = "cholesky" if matrix.symmetric else "lu"
    found: dict[str, Options] = {}
    if matrix.size <= _ANY[matrix.dim]:
        mumps = {"pc_type": factor, "pc_factor_mat_solver_type": "mumps"}
        found[f"one MUMPS {factor} for all samples"] = mumps | _KEPT
    if matrix.size <= _NATIVE[matrix.dim] and not matrix.split:
        native = {"pc_type": factor, "pc_factor_mat_ordering_type": "nd"}
        found[f"one {factor} for all samples"] = native | _KEPT
    gamg = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_reuse_interpolation": True}
    found["GAMG"] = gamg
    if PETSc.Sys.hasExternalPackage("hypre"):
        found["hypre"] = {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.5}
        if matrix.dim == 3:
            aggressive = multigrid(1.0, scalar_dim=3).items()
            found["aggressive hypre"] = {key: v for key, v in aggressive if key.startswith("pc_")}
    if not matrix.split:
        for kind, fill in itertools.product(
            ("icc", "ilu") if matrix.symmetric else ("ilu",), (0, 1)
        ):
            found[f"{kind.upper()}({fill})"] = {"pc_type": kind, "pc_factor_levels": fill}
    found["Jacobi"] = {"pc_type": "jacobi"}
    return found


def linear_solvers(matrix: Matrix, linear: bool, errors: np.ndarray) -> dict[str, Options]:
    """Return the linear solvers to try, for a problem that is to be solved to these errors."""
    factor, krylov = ("cholesky", "cg") if matrix.symmetric else ("lu", "gmres")
    found: dict[str, Options] = {}
    rtols = np.array([0.1, 0.01, 1e-4])
    if linear:
        rtols = 10.0 ** -np.arange(2, 10.5, 0.5)
        rtols = rtols[(rtols <= 100 * errors.max()) & (rtols >= errors.min() / 100)]
    # Far from its solution, an energy's Jacobian may be indefinite, which stops CG.
    methods = dict.fromkeys([krylov, "gmres"])
    every = itertools.product(preconditioners(matrix).items(), methods, rtols)
    for (name, options), method, rtol in every:
        if method != ("gmres" if "ILU" in name else krylov) and (linear or method == "cg"):
            continue
        iteration = {"ksp_type": method, "ksp_rtol": rtol, "ksp_max_it": 500}
        restart = {"ksp_gmres_restart": 100} if method == "gmres" else {}
        found[f"{name}, {method} to {rtol:.1g}"] = options | iteration | restart
    direct = {"ksp_type": "preonly", "pc_type": factor}
    if matrix.size <= _NATIVE[matrix.dim] and not matrix.split:
        found[f"PETSc's {factor}"] = direct | {"pc_factor_mat_ordering_type": "nd"}
    if matrix.size <= _EACH_SAMPLE[matrix.dim]:
        found[f"MUMPS {factor}"] = direct | {"pc_factor_mat_solver_type": "mumps"}
        if PETSc.Sys.hasExternalPackage("suitesparse") and not matrix.split:
            package = "cholmod" if matrix.symmetric else "umfpack"
            found[f"{package} {factor}"] = direct | {"pc_factor_mat_solver_type": package}
    return found


def variations(options: Options, linear: bool, energy: bool) -> dict[str, Options]:
    """Return what else to try with a linear solver that has done well."""
    found: dict[str, Options] = {}
    if "snes_lag_preconditioner" not in options:
        found["one Jacobian"] = {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
    if linear:
        return found
    found |= {f"Jacobian lagged by {lag}": {"snes_lag_jacobian": lag} for lag in (2, 3, 99)}
    found["full steps"] = {"snes_linesearch_type": "basic"}
    if options["ksp_type"] != "preonly":
        found["Eisenstat-Walker"] = {"snes_ksp_ew": True}
    if "snes_lag_preconditioner" not in options:
        krylov = {"ksp_type": "gmres", "ksp_rtol": 1e-2} if options["ksp_type"] == "preonly" else {}
        found["preconditioner lagged"] = {"snes_lag_preconditioner": 99} | krylov
    if energy:
        found["cp"] = {"snes_linesearch_type": "cp"}
    return found
