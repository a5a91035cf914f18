"""Run each of the engine's solvers against the reference, as the environment says to build them."""

import ufl
from support import build, errors

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.ensemble import candidates, engine, sizing
from ifol_fenicsx._solvers.ensemble.shared import blocks, coarsening

for form, solver in ("hyperelasticity", "LDL"), ("stokes", ""), ("diffusion", "multigrid"):
    if solver == "multigrid":
        candidates._TRY_DIRECT = candidates._TRY_MULTIGRID = 0
    problem = build(form, "square:7")
    x = problem.sample(5)
    found = ifol.solve(problem, x, engine="ensemble")
    assert solver in str(problem._discrete.cache[engine.Engine].plan.quick)
    assert not found.fallback.any()
    assert errors(found.u, ifol.solve(problem, x).u).max() < 2e-8

J = problem.unknown * ufl.dx
ours, exact = (ifol.adjoint_gradient(problem, J, x, engine=e)["k"] for e in ("ensemble", "petsc"))
assert errors(ours, exact).max() < 2e-8

sizing._STORED_ENTRIES = blocks._SMALL_WORK = 0
coarsening._COARSEST = 10
for form in "hyperelasticity", "diffusion":
    problem = build(form, "square:9")
    x = problem.sample(2)
    found = ifol.solve(problem, x, engine="ensemble")
    assert "all samples: multigrid" in str(problem._discrete.cache[engine.Engine].plan.quick)
    assert not found.fallback.any()
    assert errors(found.u, ifol.solve(problem, x).u).max() < 2e-8
print("all agree")
