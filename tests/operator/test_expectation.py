"""Means by multifidelity Monte Carlo, against those known in closed form."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import build, draft_alone, errors, succeed

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main, stats

# -k u'' = f with u(0) = 0 and u'(1) = 0, so u = f / k (x - x^2 / 2).
ROD = """
from mpi4py import MPI
import ufl
from dolfinx import fem
import ifol_fenicsx as ifol

def default_domain(comm=MPI.COMM_WORLD):
    return ifol.read_mesh("square:3", comm)

def build(domain, k_of=ifol.uniform(1, 3), f_of=ifol.uniform(1, 2)):
    V = fem.functionspace(domain.mesh, ("Lagrange", 2))
    u, k, f = fem.Function(V), fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 1.0)
    W = (k * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - f * u) * ufl.dx
    bcs = [fem.dirichletbc(0.0, domain.dofs(V, "left"), V)]
    return ifol.Problem(W, u, bcs=bcs, inputs={"k": (k, k_of), "f": (f, f_of)})
"""
MEAN, SQUARE = 1.5 * np.log(3) / 2, 7 / 3 / 3  # of f / k


def rod(**distributions):
    names = {}
    exec(ROD, names)
    return names["build"](names["default_domain"](), **distributions)


@pytest.fixture(scope="module")
def op():
    with draft_alone():
        return ifol.train(rod(), steps=30, progress=False)


def spoiled(op, factor):
    draft = op._archive.draft
    weights = jax.tree.map(lambda leaf: np.float32(factor) * leaf, draft.weights)
    return ifol.Operator(replace(op._archive, draft=replace(draft, weights=weights)), op.problem)


def test_the_standard_error_covers_the_true_mean(op):
    found = [op.expectation(op.problem.unknown * ufl.dx, rtol=1e-2, seed=s) for s in range(16)]
    scores = np.array([(each.value - MEAN / 3) / each.standard_error for each in found])
    assert abs(scores.mean()) < 3.5 / np.sqrt(16)
    assert 0.5 < scores.std() < 1.6
    assert all(each.converged and each.standard_error <= 1e-2 * each.value for each in found)
    assert np.median([each.drafts / each.solves for each in found]) > 2


@pytest.mark.parametrize("factor", [1.3, np.nan, None])
def test_a_poor_draft_or_none_brings_no_bias(op, factor):
    op = (
        spoiled(op, factor)
        if factor
        else ifol.Operator(replace(op._archive, draft=None), op.problem)
    )
    found = op.expectation(op.problem.unknown * ufl.dx, rtol=5e-3)
    assert abs(found.value - MEAN / 3) < 4 * found.standard_error
    assert found.variance == pytest.approx((SQUARE - MEAN**2) / 9, rel=0.15)


def test_several_functionals_of_the_unknown_and_the_inputs(op):
    u, k = op.problem.unknown, op.problem.inputs["k"][0]
    above = ufl.conditional(k > 2, 1.0, 0.0) * ufl.dx(domain=u.function_space.mesh)
    found = op.expectation([u**2 * ufl.dx, k * u * ufl.dx, (1 + u) * ufl.dx, above], rtol=1e-2)
    exact = [SQUARE * 2 / 15, 0.5, 1 + MEAN / 3, 0.5]
    assert (abs(found.value - exact) < 4 * found.standard_error).all()
    assert (found.standard_error <= 1e-2 * found.value).all()


def test_a_sample_with_no_solution_is_an_error(op):
    broken = op.on(rod(k_of=lambda rng: float(rng.random() > 0.02)))
    with pytest.raises(ifol.SolveError, match="would bias the mean"):
        broken.expectation(rtol=1e-3)


def test_a_mean_of_zero_and_a_time_limit_both_end_it(op):
    centred = op.on(rod(f_of=ifol.uniform(-1, 1)))
    with pytest.warns(UserWarning, match="cannot be told from zero"):
        found = centred.expectation(centred.problem.unknown * ufl.dx)
    assert not found.converged
    assert not op.expectation(rtol=1e-7, minutes=0.005).converged


def test_a_rare_event_is_sampled_until_it_is_seen(op):
    """The mean of u is f / 3 k, and f / k > 2 - d has the probability d^2 / (4 (2 - d))."""
    u, exact = op.problem.unknown, 0.2**2 / (4 * 1.8)
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    J = ufl.conditional(u > 1.8 * (x - x**2 / 2), 1.0, 0.0) * ufl.dx(degree=1)
    found = [op.expectation(J, rtol=0.25, seed=seed) for seed in range(2)]
    assert all(each.converged and 0 < each.standard_error <= 0.25 * each.value for each in found)
    assert all(abs(each.value - exact) < 3.5 * each.standard_error for each in found)


def test_the_command_writes_the_mean_and_the_deviation(op, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rod.py").write_text(ROD)
    op.save("rod.ifol")
    assert main(["stats", "rod.py", "rod.ifol", "--rtol", "3e-3", "-o", "a.xdmf"]) == 0
    command = sys.executable, "-m", "ifol_fenicsx", "stats", "rod.py", "rod.ifol", "--rtol", "3e-3"
    assert succeed(*command, "-o", "b.xdmf", ranks=2).stdout.count("Wrote") == 1
    for name in "ab":
        grid = meshio.read(f"{name}.xdmf")
        shape = grid.points[:, 0] - grid.points[:, 0] ** 2 / 2
        assert errors(grid.point_data["mean"].ravel(), MEAN * shape) < 0.012
        assert (
            errors(grid.point_data["deviation"].ravel(), np.sqrt(SQUARE - MEAN**2) * shape) < 0.05
        )
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_gives_the_standard_error_of_the_worst_field(tmp_path, monkeypatch, capsys):
    size = (problem := build("thermoelasticity", "square:3")).unknown.x.array.size
    value, error = np.full(size, 300.0), np.full(size, 0.003)
    value[problem._discrete.fields[0].dofs] = 0.1
    found = ifol.Expectation(value, error, error, 1, 1, True)
    monkeypatch.setattr(stats, "load", lambda *_: SimpleNamespace(expectation=lambda **_: found))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.ifol").write_text("unread")
    assert main(["stats", "thermoelasticity", "a.ifol", "--mesh", "square:3", "-o", "a.xdmf"]) == 0
    assert "standard error is 3% in the worst field" in capsys.readouterr().out


def test_values_at_points_equal_dolfinxs_and_have_derivatives(x64):
    problem, rng = build("stokes", "square:4"), np.random.default_rng(0)
    w, points = fem.Function(problem.unknown.function_space), [*rng.random((5, 2)), [1.0, 1.0]]
    w.sub(0).interpolate(lambda x: np.array([x[0] * x[1], 1 - x[0] ** 2]))
    w.sub(1).interpolate(lambda x: 2 * x[1])
    at, (x, y) = problem.probe(points), np.transpose(points)
    wanted = np.column_stack([x * y, 1 - x**2, 2 * y])
    np.testing.assert_allclose(at([w.x.array, -w.x.array]), [wanted, -wanted], atol=1e-13)
    assert float(jax.grad(lambda u: at(u)[0, 2])(w.x.array).sum()) == pytest.approx(1.0)
    with pytest.raises(ValueError, match=r"Point 1, at \[1.1, 0.5\], is outside"):
        problem.probe([[0.5, 0.5], [1.1, 0.5]])
