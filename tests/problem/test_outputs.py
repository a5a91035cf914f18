"""Outputs of a problem, against plain DOLFINx and against equilibrium."""

import sys

from mpi4py import MPI

import jax
import numpy as np
import pytest
import ufl
from constrained_forms import periodic
from dolfinx import fem, mesh
from fingerprint_forms import compared, recorded
from output_forms import POINTS, bar, plain_at, with_outputs
from small_forms import GENERATED, close, state
from state_forms import cylinder, plain_update
from support import assign, first, poisson, succeed

import ifol_fenicsx as ifol
from ifol_fenicsx._problem.outputs.evaluation import Outputs

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(scope="module")
def solved():
    problem = bar()
    x = problem.sample(2)
    return problem, ifol.solve(problem, x).u, x


def test_every_kind_equals_plain_dolfinx(solved):
    problem, u, x = solved
    y = problem.evaluate(u, x)
    assert list(y) == list(problem.outputs)
    assert [each.shape[1:] for each in y.values()] == [(), (), (), (), (3, 2, 2), (2,), (1,), (2,)]
    close(y["energy"], problem.integrate(problem.outputs["energy"], u, x))
    close(y["heat"][:, 0], -2 * x["power"])
    close(y["force"], np.c_[0 * x["load"], x["load"]])

    y, one, (T, _) = first(y, 1), first(x, 1), problem.unknown
    msh = T.function_space.mesh
    close(
        y["usage"],
        problem.derive("usage", u[1], one, space=problem.outputs["usage"].space).x.array.max(),
    )
    stress = problem.derive("stress", u[1], one)
    nodal, V = stress.x.array.reshape(-1, 4), stress.function_space
    close(y["far"], nodal[V.dofmap.list[mesh.locate_entities(msh, 2, lambda x: x[0] > 0.99)]].max())
    assert y["far"] < nodal.max()
    close(y["hottest"] - 300, 2 * one["power"])
    close(y["sensors"] - 300, one["power"] * (2 * POINTS[1:, 0] - POINTS[1:, 0] ** 2 / 2))
    assign(problem, one)
    for block, function in zip(problem.unknown, problem.function(u[1]), strict=True):
        block.x.array[:] = function.x.array
    close(y["stress"], plain_at(problem.derived["stress"], msh, POINTS))


def test_one_sample_shared_inputs_and_numpy_all_agree(solved):
    problem, u, x = solved
    whole, one = problem.evaluate(u, x), first(x)
    flat = {name: np.ravel(values) for name, values in one.items()}
    for name, values in problem.evaluate(u[0], one).items():
        close(values, whole[name][0])
        close(Outputs.of(problem._discrete).on_host(name)(u[0], flat), values)
    close(
        problem.evaluate(u[0], one | {"strength": x["strength"][0] * np.array([1, 2])})["usage"],
        whole["usage"][0] * np.array([1, 0.5]),
    )
    assert np.isnan(problem.evaluate(np.nan * u[0], one)["hottest"])


def test_derivatives_and_the_dolfinx_back_end(solved):
    problem, u, x = solved
    rng = np.random.default_rng(0)
    given = u[0] + 0.01 * rng.random(u.shape[1]), first(x)
    direction = jax.tree.map(lambda each: rng.random(np.shape(each)), given)

    def total(problem, given):
        return sum((each**2).sum() for each in problem.evaluate(*given).values())

    def moved(step):
        return jax.tree.map(lambda a, b: a + step * b, given, direction)

    slope = (total(problem, moved(1e-7)) - total(problem, moved(-1e-7))) / 2e-7
    gradient = jax.jit(jax.grad(lambda given: total(problem, given)))(given)
    close(sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, direction))), slope, 1e-6)
    other = bar(backend="dolfinx").evaluate(u, x)
    for name, values in problem.evaluate(u, x).items():
        close(other[name], values)


def test_an_expression_that_only_ffcx_takes_has_derivatives():
    plain = poisson(3)
    bessel = ufl.bessel_J(0, plain.unknown)
    problem = with_outputs(plain, {"at": ifol.at(bessel, [[0.4, 0.3]])})
    u, x = np.full(16, 0.7), first(problem.sample(1))
    value, slopes = jax.value_and_grad(lambda u: problem.evaluate(u, x)["at"][0])(u)
    close([value, slopes.sum()], [0.8812008886074053, -0.3289957415400589])


def test_a_peak_has_a_gradient_where_the_stress_is_zero_elsewhere():
    plain = poisson(3)
    T = plain.unknown
    problem = with_outputs(plain, {"peak": ifol.maximum(ufl.sqrt(ufl.grad(T) ** 2))})
    u = np.maximum(T.function_space.tabulate_dof_coordinates()[:, 0] - 0.7, 0)
    peak, slopes = jax.value_and_grad(
        lambda u: problem.evaluate(u, first(plain.sample(1)))["peak"]
    )(u)
    close([peak, slopes @ u], [0.9, 0.9])


@pytest.mark.parametrize("name", ["curved triangle P2", "N1curl tetrahedron", "quadrilateral P3"])
def test_values_at_points_in_other_elements(name):
    form, u, options = GENERATED[name]()
    msh = u.function_space.mesh
    points = np.random.default_rng(0).uniform(0.1, 0.9, (4, msh.geometry.dim))
    expression = ufl.grad(u) * ufl.SpatialCoordinate(msh)[0]
    outputs = {"at": ifol.at(expression, points), "max": ifol.maximum(u, u.function_space)}
    problem = ifol.Problem(form, u, **options, outputs=outputs)
    u.x.array[:], x = state(problem)
    y = problem.evaluate(u, x)
    close(y["at"], plain_at(expression, msh, points))
    close(y["max"], u.x.array.max())


def test_a_history_is_evaluated_with_the_states_of_each_step():
    plain, pressure = cylinder(cells=4)
    plastic = plain.inputs["plastic"][0]
    outputs = {"pressure": ifol.reaction(plain.bcs[0]), "plastic": ifol.maximum(plastic[1])}
    problem = with_outputs(plain, outputs)
    schedule = {"bore": np.outer([1.0, 2.0], [1e-3, 3e-3, 1e-3])}
    u = ifol.rollout(problem, {}, 3, schedule=schedule).u
    y = problem.evaluate(u, {}, schedule=schedule)
    for step in range(3):
        plain.inputs["bore"][0].value = schedule["bore"][1, step]
        plain.unknown.x.array[:] = u[1, step]
        close(y["pressure"][1, step], pressure())
        assert y["plastic"][1, step] == pytest.approx(plastic.x.array[1::3].max(), abs=1e-12)
        plain_update(plain)
    assert y["pressure"][1, 2] < 0 < y["plastic"][1, 2]
    # With inputs of one sample, the leading axis is time unless it is said not to be.
    x = {"bore": 0.0, "plastic": 0 * plastic.x.array}
    close(problem.evaluate(u[1], x)["pressure"], y["pressure"][1])
    assert not problem.evaluate(u[1], x, history=False)["plastic"].any()


def test_outputs_are_those_of_the_moved_mesh():
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    V = fem.functionspace(msh, ("Lagrange", 1))
    d, T, v = (
        fem.Function(fem.functionspace(msh, ("P", 1, (2,)))),
        fem.Function(V),
        ufl.TestFunction(V),
    )
    dofs = (fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1))
    bcs = [fem.dirichletbc(float(value), each, V) for value, each in enumerate(dofs)]
    outputs = {
        "area": 1 * ufl.dx(msh),
        "flow": ifol.reaction(bcs[1]),
        "slope": ifol.maximum(T.dx(0)),
    }
    outputs["place"] = ifol.at(ufl.SpatialCoordinate(msh), [[0.5, 0.2]])
    inputs = {"d": (d, lambda rng: lambda x: x[:2] * [[1.0], [2.0]])}
    F = ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx
    problem = ifol.Problem(F, T, bcs=bcs, inputs=inputs, geometry="d", outputs=outputs)
    y = problem.evaluate(V.tabulate_dof_coordinates()[:, 0], first(problem.sample(1)))
    close(np.hstack([each.ravel() for each in y.values()]), [6, 1.5, 0.5, 1.0, 0.6])


def test_a_reaction_has_the_rows_of_its_slaves():
    pytest.importorskip("dolfinx_mpc")
    plain = poisson(4)
    problem = with_outputs(
        plain,
        {"heat": ifol.reaction(plain.bcs[0])},
        mpc=periodic(plain.unknown.function_space, axes=(0,), bcs=plain.bcs),
    )
    x = problem.sample(2)
    close(problem.evaluate(ifol.solve(problem, x).u, x)["heat"][:, 0], -x["f"])


def test_outputs_make_no_other_problem_and_keep_their_data():
    plain = poisson(3)
    data = plain.unknown.copy()
    problem = with_outputs(plain, {"misfit": (plain.unknown - data) ** 2 * ufl.dx})
    assert compared(recorded(plain), problem).exact
    data.x.array[:] = 5.0
    close(problem.evaluate(np.full(16, 2.0), first(plain.sample(1)))["misfit"], 4.0)


def test_mistakes_are_named():
    plain, other = poisson(2), poisson(2)
    T, msh = plain.unknown, plain.unknown.function_space.mesh
    for cause, output in {
        "must be a UFL functional": T,
        "with no test function": plain.form,
        "another mesh": other.unknown * ufl.dx,
        "not in derived": ifol.maximum("mises"),
        "has the shape": ifol.maximum(ufl.grad(T), T.function_space),
        "has no cells": ifol.maximum(T, cells=[]),
        "no cell's": ifol.maximum(T, cells=[8]),
        "on facets only": ifol.at(ufl.FacetNormal(msh), [[0, 0]]),
        r"Point 1, at \[2.0, 0.0\], is outside": ifol.at(T, [[0, 0], [2, 0]]),
        r"shape \(n, 2\)": ifol.at(T, [0.5, 0.5]),
        "not among bcs": ifol.reaction(other.bcs[0]),
    }.items():
        with pytest.raises((TypeError, ValueError), match=cause) as raised:
            with_outputs(plain, {"y": output})
        assert "outputs['y']" in str(raised.value)
    with pytest.raises(ValueError, match="has no outputs"):
        plain.evaluate(np.zeros(9), plain.sample(1))
    with pytest.raises(ValueError, match="batch of 3, but the inputs one of 2"):
        with_outputs(plain, {"y": T * ufl.dx}).evaluate(np.zeros((3, 9)), plain.sample(2))


def test_a_split_mesh_gives_the_same_outputs_gradients_and_fingerprints():
    code = "import scripts.fingerprint_on_ranks, scripts.outputs_on_ranks"
    succeed(sys.executable, "-c", code, ranks=2)
