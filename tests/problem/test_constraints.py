"""Null spaces and multi-point constraints, against dense algebra, dolfinx_mpc and a laminate."""

import importlib.util
import re
import sys
import warnings

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
import ufl
from constrained_forms import (
    cavity,
    channel,
    check_pipe,
    free_body,
    neumann,
    one,
    periodic,
    pipe,
    rigid_motions,
    ring,
)
from dolfinx import fem
from support import ROOT, assign, build, errors, first, poisson, residual_of, succeed

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main
from ifol_fenicsx._problem.problem_file import bundled, run_file
from ifol_fenicsx._solvers import implicit
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector

ENGINES = "petsc", "ensemble"
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
needs_mpc = pytest.mark.skipif(not importlib.util.find_spec("dolfinx_mpc"), reason="no dolfinx_mpc")


def least_norm(problem, x):
    """Newton's method with the pseudo-inverse, whose steps are orthogonal to the null space."""
    assign(problem, x)
    F, u = residual_of(problem), problem.unknown
    forms = fem.form(F), fem.form(ufl.derivative(F, u))
    u.x.array[:] = 0.0
    for _ in range(12):
        rows = fem.assemble_vector(forms[0]).array
        for bc in problem.bcs:
            bc.set(rows, alpha=0.0)
        matrix = fem.assemble_matrix(forms[1], bcs=list(problem.bcs)).to_dense()
        u.x.array[:] -= np.linalg.lstsq(matrix, rows, rcond=1e-11)[0]
    return u.x.array.copy()


def solved(problem, x, engine, **options):
    found = ifol.solve(problem, x, engine=engine, rtol=1e-9, **options)
    assert not found.fallback.any(), found.message
    return found.u


@pytest.mark.parametrize(
    "make",
    [
        lambda: neumann(nonlinear=True),
        lambda: neumann(backend="dolfinx"),
        lambda: neumann(wind=3.0),
        free_body,
        cavity,
    ],
    ids=["nonlinear", "ffcx", "advection", "free body", "cavity"],
)
def test_the_solution_is_the_one_of_least_norm(make):
    problem = make()
    x = problem.sample(3)
    exact = np.array([least_norm(problem, first(x, i)) for i in range(3)])
    for engine in ENGINES:
        assert errors(solved(problem, x, engine), exact).max() < 1e-8
        assert errors(solved(problem, x, engine, guess=exact[0] + 0.01), exact).max() < 1e-8


def test_blocks_take_a_null_vector_of_one_block():
    mixed, blocks = cavity(), cavity(blocks=True)
    x = first(mixed.sample(1))
    exact = mixed.function(least_norm(mixed, x)).sub(1).collapse().x.array
    for engine in ENGINES:
        pressure = blocks.function(solved(blocks, x, engine))[1].x.array
        assert errors(np.sort(pressure), np.sort(exact)) < 1e-8


@pytest.mark.parametrize("engine", ENGINES)
def test_a_load_that_does_not_balance_is_a_failure_or_a_warning(engine):
    problem = neumann()
    x = problem.sample(3) | {"s": np.array([0.0, 1.0, 0.0])}
    found = ifol.solve(problem, x, engine=engine, throw=False)
    assert found.converged.tolist() == [True, False, True]
    assert np.isnan(found.u[1]).all()
    assert "not compatible with nullspace" in found.message[1]
    x["s"] = np.full(3, 0.002)
    with pytest.warns(UserWarning, match="not quite compatible"):
        u = solved(problem, x, engine)
    assert errors(u[0], least_norm(problem, first(x))) < 1e-8


@pytest.mark.parametrize("engine", ENGINES)
def test_a_wrong_null_space_is_named(engine):
    def attempt(problem, **changes):
        ifol.solve(problem, problem.sample(3) | changes, engine=engine)

    with pytest.raises(ValueError, match=r"singular.*nullspace=.*mpc="):
        attempt(free_body(motions=0))
    with pytest.raises(ValueError, match=r"singular.*nullspace is incomplete"):
        attempt(free_body(motions=2))
    with pytest.raises(ValueError, match=r"nullspace\[2\] is not in the Jacobian's null space"):
        attempt(free_body(finite=True))
    with pytest.raises(ifol.SolveError, match=r"nullspace\[0\] is not in the null space of this"):
        attempt(neumann(), c=5.0)


def test_bad_null_vectors_are_refused_at_once():
    held = poisson()
    V = held.unknown.function_space
    for vectors, bcs, message in (
        ([one(V)], held.bcs, "not zero on the Dirichlet dofs"),
        ([fem.Function(V)], (), "is zero"),
        ([one(V), one(V)], (), r"nullspace\[1\] is a combination"),
        ([np.ones(3)], (), "must have the shape"),
        ([np.full(49, np.nan)], (), "NaN"),
        ("constant", (), "must be a list of Functions"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            ifol.Problem(held.form, held.unknown, bcs=bcs, nullspace=vectors)


@needs_mpc
def test_bad_multi_point_constraints_are_refused_at_once():
    import dolfinx_mpc

    held, body = poisson(), free_body()
    V = held.unknown.function_space
    circular, twice = dolfinx_mpc.MultiPointConstraint(V), dolfinx_mpc.MultiPointConstraint(V)
    for mpc, slaves in (circular, [0, 1]), (twice, [2, 2]):
        terms = np.array([1, 0]), np.ones(2), np.zeros(2, np.int32), np.arange(3, dtype=np.int32)
        mpc.add_constraint(V, np.array(slaves, np.int32), *terms)
        mpc.finalize()
    for mpc, message in (
        ("periodic", "must be a dolfinx_mpc.MultiPointConstraint"),
        (dolfinx_mpc.MultiPointConstraint(V), "not finalised"),
        (periodic(body.unknown.function_space), "another function space"),
        (periodic(V), "has a Dirichlet condition too"),
        (circular, "circular"),
        (twice, "a slave twice"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            ifol.Problem(held.form, held.unknown, bcs=held.bcs, mpc=mpc)
    W = body.unknown.function_space
    with pytest.raises(ValueError, match=r"nullspace\[2\] does not satisfy mpc"):
        ifol.Problem(body.form, body.unknown, mpc=periodic(W), nullspace=rigid_motions(W))


@needs_mpc
@pytest.mark.parametrize(("twin", "backend"), [(False, "jax"), (True, "dolfinx")])
def test_ties_agree_with_dolfinx_mpc(twin, backend, x64):
    import dolfinx_mpc

    problem, mpc = channel(twin, backend=backend)
    x = problem.sample(3)
    u = solved(problem, x, "petsc")
    assert errors(solved(problem, x, "ensemble"), u).max() < 1e-8
    x, w, (bc,) = first(x), problem.unknown, problem.bcs
    assign(problem, x)
    held, F = bc.dof_indices()[0], fem.form(problem.form)

    def residual(values):
        w.x.array[:] = values
        rows = dolfinx_mpc.assemble_vector(F, mpc).array.copy()
        rows[held] = 0.0
        return rows

    assert abs(residual(u[0])).max() < 1e-10
    mpc.backsubstitution(w)
    assert errors(w.x.array, u[0]) < 1e-14
    assert (u[0, held] == x["g"]).all()
    assert errors(problem.residual(u[1], x), residual(u[1])) < 1e-12
    trial = ufl.TrialFunction(problem.form.arguments()[0].ufl_function_space())
    matrix = dolfinx_mpc.assemble_matrix(fem.form(ufl.derivative(problem.form, w, trial)), mpc)
    J = matrix.convert("dense").getDenseArray().copy()
    J[held], J[:, held] = 0.0, 0.0
    J[held, held] = 1.0
    np.testing.assert_allclose(problem.jacobian(u[1], x).T.todense(), J.T, atol=1e-12)


@needs_mpc
def test_a_master_may_be_a_slave_of_another_condition():
    import dolfinx_mpc

    problem, _ = ring()
    V = problem.unknown.function_space
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    for axis, side in enumerate((lambda x: x[0] > 0.99, lambda x: (x[1] > 0.99) & (x[0] < 0.99))):
        step = np.eye(3)[axis, :, None]
        mpc.create_periodic_constraint_geometrical(V, side, lambda x, step=step: x - step, [])
    mpc.finalize()
    chained = ifol.Problem(problem.form, problem.unknown, inputs=problem.inputs, mpc=mpc)
    x = first(problem.sample(1))
    assert errors(ifol.solve(chained, x).u, ifol.solve(problem, x).u) < 1e-10


@needs_mpc
def test_periodic_blocks_give_poiseuilles_flow():
    problem = pipe()
    for engine in ENGINES:
        check_pipe(problem, engine)


@needs_mpc
def test_two_ranks_agree_with_one():
    succeed(sys.executable, ROOT / "tests" / "scripts" / "constrained_on_ranks.py", ranks=2)


@needs_mpc
def test_a_periodic_rollout_agrees_with_dolfinx_mpc():
    import dolfinx_mpc

    problem, mpc = ring()
    x, old = problem.sample(3), problem.inputs["old"][0]
    solver = dolfinx_mpc.LinearProblem(problem.form.lhs, problem.form.rhs, mpc, petsc_options=LU)
    old.x.array[:] = x["old"][2]
    for _ in range(4):
        old.x.array[:] = solver.solve().x.array
    for engine in ENGINES:
        found = ifol.rollout(problem, x, 4, engine=engine)
        assert not found.fallback.any()
        assert errors(found.u[2, -1], old.x.array) < 1e-7


@needs_mpc
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("soft", [0.1, 1.0], ids=["laminate", "one material"])
def test_a_laminate_has_its_exact_effective_stiffness(engine, soft):
    problem = build("periodic_cell", "square:9")
    E = problem.inputs["E"][0]
    E.interpolate(lambda x: np.where(x[0] < 0.375, soft, 1.0))
    u = solved(problem, {"E": E, "strain": np.eye(3)}, engine)
    assert abs(u.reshape(3, -1, 2).sum(axis=1)).max() < 1e-12
    found = run_file(bundled("demos")["periodic_cell"]).stiffness(problem, u, E.x.array)
    # Backus's averages, for layers whose normal is the x axis.
    mu, lam = E.x.array / 2.6, E.x.array * 0.3 / (1.3 * 0.4)
    M = lam + 2 * mu
    across, coupling = 1 / np.mean(1 / M), np.mean(lam / M)
    along = np.mean(M - lam**2 / M) + across * coupling**2
    exact = np.diag([across, along, 1 / np.mean(1 / mu)])
    exact[0, 1] = exact[1, 0] = across * coupling
    np.testing.assert_allclose(found, exact, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda: neumann(wind=3.0), "kf"),
        pytest.param(lambda: channel()[0], "kg", marks=needs_mpc),
        pytest.param(lambda: build("periodic_cell", "square:6"), ["E", "strain"], marks=needs_mpc),
    ],
    ids=["advection", "ties", "both"],
)
def test_every_gradient_is_that_of_finite_differences(make, names, x64):
    problem = make()
    x, u = problem.sample(3, seed=2), problem.unknown
    # The value changes when a constant is added to u, so the projection counts.
    J = (
        ufl.SpatialCoordinate(u.function_space.mesh)[0]
        * ufl.exp(u[0] if u.ufl_shape else u)
        * ufl.dx
    )
    form, rng = fem.form(J), np.random.default_rng(0)

    def value(x):
        u.x.array[:] = ifol.solve(problem, x).u
        return fem.assemble_scalar(form)

    sample = first(x)
    found = [first(ifol.adjoint_gradient(problem, J, x, engine=engine)) for engine in ENGINES]
    value(sample)
    weights = fem.assemble_vector(fem.form(ufl.derivative(J, u))).array
    route = Corrector(problem._discrete, "ensemble", StoppingRule(1e-10))
    found.append(jax.grad(lambda x: jnp.vdot(weights, implicit.solution(route, None, x)))(sample))
    for name in names:
        step = 1e-7 * rng.standard_normal(np.shape(sample[name]))
        ahead, behind = (value(sample | {name: sample[name] + sign * step}) for sign in (1, -1))
        for gradient in found:
            assert np.vdot(gradient[name], step) == pytest.approx(
                (ahead - behind) / 2, rel=1e-5, abs=1e-14
            ), name


@needs_mpc
def test_the_basis_keeps_to_the_ties_of_any_mesh(tmp_path):
    tied = ifol.train(channel()[0], steps=20, progress=False)
    tied.save(tmp_path / "tied.ifol")
    finer, mpc = channel(n=9)
    x = finer.sample(3, seed=1)
    with warnings.catch_warnings(action="error"):
        op = ifol.load(tmp_path / "tied.ifol", finer)
    exact, drafts = ifol.solve(finer, x).u, np.asarray(op.draft(x))
    assert errors(drafts, exact).max() < 0.05
    assert errors(op.predict(x), exact).max() < 2e-3
    filled = finer.function(drafts[0])
    mpc.backsubstitution(filled)
    assert errors(drafts[0], filled.x.array) < 1e-7
    own = tied.problem.sample(3, seed=1)
    assert errors(tied.predict(own, project=False), ifol.solve(tied.problem, own).u).max() < 2e-3
    with pytest.raises(ValueError, match=r"cannot represent.*multi-point constraint"):
        ifol.train(finer, preset="ifol")
    untied = ifol.Problem(finer.form, finer.unknown, bcs=finer.bcs, inputs=finer.inputs)
    with pytest.warns(UserWarning, match="multi-point constraints have changed"):
        op.on(untied)


@needs_mpc
def test_the_periodic_cell_from_its_demo_to_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = run_file(bundled("demos")["periodic_cell"])
    assert 0 < demo.main(tmp_path, steps=10, nodes=9, samples=1) < 1e-3
    assert (tmp_path / "periodic_cell.png").stat().st_size > 10_000
    given = ["periodic_cell", "periodic_cell.ifol", "--mesh", "square:12"]
    assert main(["predict", *given, "--draft", "-o", "draft.xdmf"]) == 0
    written = meshio.read("draft.xdmf")
    w = written.point_data["w"][np.lexsort(written.points.T.round(6))].reshape(12, 12, -1)
    assert abs(w.mean(axis=(0, 1))).max() < 1e-6 * abs(w).max()
    np.testing.assert_allclose([w[0], w[:, 0]], [w[-1], w[:, -1]], atol=1e-6 * abs(w).max())


@needs_mpc
def test_the_manuals_code():
    names, page = {}, (ROOT / "docs" / "constraints.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    # With k = 1 the heat flows straight across.
    u = ifol.solve(names["problem"], {"k": names["constant"]}).u
    np.testing.assert_allclose(u, 0.5 - names["V"].tabulate_dof_coordinates()[:, 0], atol=1e-10)
