"""The engine on a split mesh, against the reference on the same ranks."""

from mpi4py import MPI

from shared_forms import check_everything, coupled, thick_plate
from support import build, poisson

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.ensemble.shared import blocks, coarsening

check_everything(poisson(12))
check_everything(poisson(12, backend="dolfinx"))
check_everything(build("stokes", "square:5"))
check_everything(coupled())
blocks._SMALL_WORK = 0
check_everything(thick_plate())
coarsening._COARSE_ENTRIES = 0
coarsening._COARSEST = 20
check_everything(thick_plate())
check_everything(build("hyperelasticity", "square:13"))
check_everything(build("diffusion", "square:13"))
check_everything(build("periodic_cell", "square:9"))
for name in "heat", "plasticity":
    problem = build(name, "square:7")
    x = problem.sample(3)
    found, exact = (ifol.rollout(problem, x, 3, engine=e) for e in ("ensemble", "petsc"))
    assert not found.fallback.any()
    assert problem._discrete.norms.errors(found.u, exact.u, False).max() < 1e-7
if MPI.COMM_WORLD.rank == 0:
    print("all agree")
