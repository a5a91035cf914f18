"""The draft, and predictions that start from it."""

import time

import basix.ufl
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from small_forms import WORLD, grid
from support import build, errors, first, poisson, routed

import ifol_fenicsx as ifol
from ifol_fenicsx._placement.cells import Cells
from ifol_fenicsx._placement.transfer import Space


def cosines(a, b):
    return (a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)


@pytest.fixture(scope="module")
def unseen(diffusion):
    x = diffusion.problem.sample(16, seed=7)
    return x, ifol.solve(diffusion.problem, x).u


def test_each_answer_is_better_than_the_one_before(diffusion, unseen):
    x, exact = unseen
    answers = exact.mean(axis=0), diffusion.draft(x), diffusion.predict(x)
    mean, draft, predict = (errors(u, exact).mean() for u in answers)
    assert 10 * predict < draft < mean / 3
    assert predict < 1e-3
    report = diffusion.report
    centred = np.linalg.norm(exact, axis=1) / np.linalg.norm(exact.T - exact.mean(axis=1), axis=0)
    wanted = (errors(answers[1], exact) * centred).mean()
    assert report.errors["draft"][0] == pytest.approx(wanted, rel=0.6)
    assert set(report.times) == {"draft", "predict", "solve", "PETSc"}
    assert all(word in str(report) for word in ("mean solution", "from the draft", "PETSc"))


def test_the_draft_saves_the_engine_newton_steps(diffusion, unseen):
    x, exact = unseen
    ours = diffusion.solve(x, rtol=1e-3)
    assert errors(ours.u, exact).max() < 2e-3
    plain = ifol.solve(diffusion.problem, x, engine="ensemble", rtol=1e-3)
    assert ours.iterations.sum() < plain.iterations.sum()


def test_the_engines_first_guess_is_the_draft_unless_that_is_far_from_training(diffusion, unseen):
    x = {"k": np.vstack([unseen[0]["k"], 1e4 * unseen[0]["k"][:1] ** 3])}
    start = diffusion._guesser("draft").start(diffusion.problem._discrete.check(x))
    assert errors(start, np.asarray(diffusion.draft(x)))[:-1].max() < 1e-6
    assert np.isnan(start[-1]).any()


def test_inputs_far_from_training_are_still_predicted(diffusion, unseen):
    x = {"k": 1e4 * unseen[0]["k"] ** 3}
    assert errors(diffusion.predict(x), ifol.solve(diffusion.problem, x).u).max() < 0.01


def test_the_drafts_gradient_points_along_the_adjoint(diffusion, unseen):
    u, x = diffusion.problem.unknown, unseen[0]
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(u.function_space) * ufl.dx)).array
    found = jax.grad(lambda x: (diffusion.draft(x) @ weights).sum())(x)["k"]
    exact = ifol.adjoint_gradient(diffusion.problem, u * ufl.dx, x)["k"]
    assert cosines(found, exact).mean() > 0.7


@pytest.mark.parametrize("answer", ["draft", "predict"])
def test_second_derivatives_equal_differences(diffusion, unseen, answer, x64):
    k, direction = unseen[0]["k"][:2]

    def value(h):
        return jnp.mean(getattr(diffusion, answer)({"k": k + h * direction}) ** 2)

    slope = jax.jit(jax.grad(value))
    for function, derivative in (value, slope), (slope, jax.jacfwd(slope)):
        difference = float(function(1e-4) - function(-1e-4)) / 2e-4
        assert float(derivative(0.0)) == pytest.approx(difference, rel=3e-4)


def test_the_draft_lowers_for_a_gpu_with_no_callback(diffusion, unseen):
    traced = jax.jit(diffusion.draft).trace(unseen[0])
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert text.count("HIGHEST, HIGHEST") == text.count("dot_general") > 0


def test_on_another_mesh_the_draft_is_the_interpolated_one(diffusion):
    finer = build("diffusion", "square:25")
    points = [
        p.unknown.function_space.tabulate_dof_coordinates() for p in (diffusion.problem, finer)
    ]
    shared = np.linalg.norm(points[0][:, None] - points[1], axis=2).argmin(axis=1)
    here, there = (
        np.asarray(op.draft({"k": 0.3 + p[:, 0] * p[:, 1] / 2}))
        for op, p in zip((diffusion, diffusion.on(finer)), points, strict=True)
    )
    assert errors(there[shared], here) < 0.01
    assert (there[points[1][:, 0] < 1e-9] == 1).all()


def test_dirichlet_inputs_are_exact_and_inputs_may_be_shared():
    op = ifol.train(poisson(), steps=30, progress=False)
    x = op.problem.sample(5) | {"f": 1.0}
    u, held = op.draft(x), op.problem.bcs[0].dof_indices()[0]
    assert (u[:, held] == x["g"][:, None].astype(np.float32)).all()
    assert errors(op.draft({"k": x["k"][2], "f": 1.0, "g": x["g"][2]}), u[2]) < 1e-5


def test_a_slender_steel_beam_is_predicted_in_float32():
    msh = mesh.create_rectangle(WORLD, [[0, 0], [4, 0.05]], [20, 1])
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, load = fem.Function(V), fem.Constant(msh, np.zeros(2))
    W = (1e11 * ufl.inner(*2 * [ufl.sym(ufl.grad(u))]) - ufl.dot(load, u)) * ufl.dx
    held = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    problem = ifol.Problem(W, u, bcs=[held], inputs={"load": (load, ifol.normal([0, 0], 1e4))})
    op, x = ifol.train(problem, steps=0, progress=False), problem.sample(8)
    exact = ifol.solve(problem, x).u
    assert errors(op.predict(x), exact).max() < 1e-3
    # The solution is linear in the load, which needs no training.
    assert errors(op.draft(x), exact).max() < 1e-3


def test_the_basis_serves_for_an_unknown_that_has_no_nodes(tmp_path):
    def darcy(n):
        msh = mesh.create_unit_square(WORLD, n, n)
        parts = [
            basix.ufl.element(*each) for each in (("RT", "triangle", 1), ("DG", "triangle", 0))
        ]
        w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
        (q, p), (t, v), a = (
            ufl.split(w),
            ufl.TestFunctions(w.function_space),
            fem.Constant(msh, 1.0),
        )
        F = (a * ufl.dot(q, t) - p * ufl.div(t) - (ufl.div(q) - 1) * v) * ufl.dx
        return ifol.Problem(F, w, inputs={"a": (a, ifol.uniform(1, 2))})

    op = ifol.train(darcy(8), steps=20, progress=False)
    op.save(tmp_path / "op")
    for other, bound in (op, 1e-3), (ifol.load(tmp_path / "op", darcy(16)), 0.2):
        x = other.problem.sample(3)
        exact = ifol.solve(other.problem, x).u
        assert errors(other.draft(x), exact).max() < bound
        assert errors(other.predict(x), exact).max() < 1e-3
        assert errors(other.predict(x, project=False), exact).max() < bound


def test_training_by_the_clock_ends_on_time_and_learns(diffusion, unseen):
    start = time.monotonic()
    op, (x, exact) = ifol.train(diffusion.problem, minutes=0.2, progress=False), unseen
    assert 6 < op.report.seconds <= time.monotonic() - start < 60
    assert errors(op.predict(x), exact).mean() < 2e-3


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("interval", ("Lagrange", 3)),
        ("triangle", ("Lagrange", 2, (2,))),
        ("triangle", ("BDM", 1)),
        ("quadrilateral", ("DG", 1)),
        ("tetrahedron", ("N2curl", 1)),
        ("hexahedron", ("Lagrange", 1)),
    ],
)
def test_a_linear_field_moves_between_meshes_exactly(cell, element):
    functions = [fem.Function(fem.functionspace(grid(cell, seed=s), element)) for s in (0, 1)]
    for each in functions:
        size = each.function_space.value_size
        each.interpolate(lambda x, size=size: (1 + x[0] - 2 * x[1] + x[::-1])[:size])
    source, target = functions
    V = source.function_space
    moved = Space.of(V).interpolate(Cells.of(V.mesh), source.x.array[None], target.function_space)
    np.testing.assert_allclose(moved[0], target.x.array, atol=1e-5)


@pytest.mark.parametrize("distribution", [ifol.fourier(0, 1, sharpness=1), ifol.uniform(0, 1)])
def test_a_scalar_distribution_fills_each_component_of_a_mixed_function(distribution):
    problem = build("stokes", "square:3")
    old = fem.Function(problem.unknown.function_space)
    F = problem.form + ufl.inner(old, ufl.TestFunction(old.function_space)) * ufl.dx
    drawn = ifol.Problem(F, problem.unknown, inputs={"old": (old, distribution)}).sample(2)["old"]
    flow, pressure = problem.function(first({"old": drawn})["old"]).split()
    means = [part.collapse().x.array.mean() for part in (*flow.split(), pressure)]
    assert len(set(means)) == 3
    assert 0 < drawn.min() < drawn.max() < 1


def test_a_gaussian_field_is_its_sum_of_waves():
    x, rng = np.random.default_rng(1).uniform(-3, 3, (3, 37)), np.random.default_rng(0)
    waves = rng.standard_normal((64, 3)) / np.exp(rng.uniform(np.log(0.2), np.log(0.2)))
    g = np.cos(x.T @ waves.T + rng.uniform(0, 2 * np.pi, 64)) @ rng.rayleigh(size=64) / 8
    found = ifol.gaussian_field(-1, 1, length=0.2)(np.random.default_rng(0))(x)
    np.testing.assert_allclose(found, np.tanh(g / 2), atol=1e-13)


def test_a_sample_unlike_those_of_training_is_verified_and_not_trusted(diffusion, unseen):
    careless = routed(diffusion, start="draft", last_step=np.inf, latent=False)
    x = {"k": np.vstack([unseen[0]["k"][:4], 1e4 * unseen[0]["k"][:4] ** 3])}
    exact = ifol.solve(diffusion.problem, x).u
    for predict in careless.predict, jax.jit(careless.predict):
        assert errors(predict(x), exact)[4:].max() < 2e-3
    corrector = careless._answers.corrector(careless._pipeline("predict"))
    assert (corrector.solve(x, None, True).iterations[:4] == 1).all()


def test_a_pattern_too_large_for_its_mesh_gets_a_warning():
    msh = mesh.create_rectangle(WORLD, [[0, 0], [4e-5, 1e-5]], [2, 2])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, k = fem.Function(V), fem.Function(V)
    with pytest.warns(UserWarning, match="input 'k' will be almost uniform.*box="):
        ifol.Problem((u - k) ** 2 * ufl.dx, u, inputs={"k": (k, ifol.voronoi(1, 2))})
