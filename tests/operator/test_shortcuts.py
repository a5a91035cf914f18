"""Outputs from the latent vector, against those of the whole decoded field."""

import jax
import numpy as np
import pytest
import ufl
from dolfinx import fem
from output_forms import with_outputs
from support import build, draft_alone, first, poisson, routed

import ifol_fenicsx as ifol
from ifol_fenicsx._models.thinning import PeakSieve
from ifol_fenicsx._operator.balance import balanced
from ifol_fenicsx._problem.timeline import check_timeline


def heaters(low=(0.7, -0.2), high=(1.0, 0.2)):
    """Two heaters with a wall between them. The second is never the hotter in training."""
    domain = ifol.read_mesh("square:25")
    V, x = fem.functionspace(domain.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(domain.mesh)
    T, v, (power, wall) = (
        fem.Function(V),
        ufl.TestFunction(V),
        (fem.Constant(domain.mesh, each) for each in ((1.0, 1.0), 0.0)),
    )
    spots = ufl.as_vector(
        [ufl.exp(-100 * ((x[0] - a) ** 2 + (x[1] - 0.5) ** 2)) for a in (0.3, 0.8)]
    )
    F = (0.01 * ufl.dot(ufl.grad(T), ufl.grad(v)) + (T - 9 * ufl.dot(power, spots)) * v) * ufl.dx(
        degree=2
    )
    bcs = [fem.dirichletbc(wall, domain.dofs(V, "left"), V)]
    outputs = {"peak": ifol.maximum(T, V), "square": T**2 * ufl.dx, "wall": ifol.reaction(bcs[0])}
    outputs["sensor"] = ifol.at(T, [[0.01, 0.5]])
    inputs = {"power": (power, ifol.uniform(low, high)), "wall": (wall, ifol.uniform(0, 0.1))}
    return ifol.Problem(F, T, bcs=bcs, inputs=inputs, outputs=outputs)


@pytest.fixture(scope="module")
def op():
    with draft_alone():
        return routed(ifol.train(heaters(), steps=20, progress=False), latent=True)


def agree(found, wanted):
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, 3e-4, 3e-4 * np.abs(values).max())
        assert np.shape(found[name]) == np.shape(values)


def test_few_dofs_give_the_outputs_of_the_whole_field(op):
    x = op.problem.sample(16)
    agree(op.outputs(x), op.problem.evaluate(op.predict(x), x))
    agree(op.outputs(x, draft=True), op.problem.evaluate(op.draft(x), x))
    agree(op.outputs(first(x)), first(op.outputs(x)))
    names, batch = list(op.problem.outputs), op._discrete.check(x)
    assert len(op._outputs.shortcuts.on_host(names).dofs) < 625 / 3
    assert not op._outputs.shortcuts(batch, names, draft=True, balance=True)[1].any()


@pytest.mark.parametrize("sides", [1, 2])
def test_a_balance_is_the_reaction_of_a_solution_and_forgives_noise(x64, sides):
    plain = poisson(8)
    V = plain.unknown.function_space
    right = fem.dirichletbc(0.5, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.999), V)
    wall = ifol.reaction(plain.bcs[0])
    problem = with_outputs(plain, {"wall": wall}, bcs=[*plain.bcs, right][:sides])
    x, output = first(problem.sample(1)), balanced(problem._discrete, wall)
    u, flat = ifol.solve(problem, x).u, jax.tree.map(np.ravel, x)
    exact = problem.evaluate(u, x)["wall"]
    np.testing.assert_allclose(output(u, flat), exact, 1e-8)
    beside = np.isclose(V.tabulate_dof_coordinates()[:, 0], 1 / 8)
    plainly = problem.evaluate(u + 1e-3 * beside, x)["wall"]
    assert abs(output(u + 1e-3 * beside, flat) - exact) < 0.1 * abs(plainly - exact)


def test_a_peak_that_has_moved_is_found(op):
    x = op.problem.sample(16)
    x["power"][3] = 0.1, 1.0
    exact = op.problem.evaluate(ifol.solve(op.problem, x).u, x)
    agree(op.outputs(x), exact)
    agree(jax.jit(op.outputs)(x), exact)
    agree(op.outputs(x, draft=True), op.problem.evaluate(op.draft(x), x))


def test_a_peak_that_wanders_keeps_every_place_that_it_may_reach():
    places, rng = np.linspace(0, 1, 2000), np.random.default_rng(0)

    def kept(reach, width):
        sieve = PeakSieve(len(places))
        for number, centre in enumerate(rng.uniform(0.5 - reach, 0.5 + reach, 100)):
            values = np.exp(-(((places - centre) / width) ** 2))
            sieve.add(values, values.max(), values.mean(), check=number >= 50)
        return places[np.sort(np.concatenate(sieve.places(sieve.surprise)))]

    near = kept(0.1, 0.05)
    assert 0.3 < near[0] < 0.4 and 0.6 < near[-1] < 0.7 and np.diff(near).max() < 1e-3
    assert len(kept(0.1, 0.001)) == len(places)


def test_the_draft_and_its_outputs_export_with_no_callback(op):
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, np.float32), op.problem.sample(2))
    text = jax.jit(lambda x: op.outputs(x, draft=True)).lower(shapes).as_text()
    assert "dot_general" in text and "callback" not in text


def test_a_history_decodes_its_sensors_alone():
    plain = build("heat", "square:7", varying=True)
    problem = with_outputs(plain, {"sensors": ifol.at(plain.unknown, [[0.1, 0.5], [0.6, 0.3]])})
    with draft_alone():
        op = routed(ifol.train(problem, steps=10, progress=False), latent_history=True)
    x, schedule = problem.sample(2), {"hot": np.array([0.2, 0.8, 0.5])}
    times = check_timeline(op._discrete, x, 3, schedule)
    found, _ = op._outputs.shortcuts.history(times, ["sensors"])
    u = op.rollout(x, 3, schedule=schedule, project=False)
    agree(found, problem.evaluate(u, x, schedule=schedule))
    u = op.rollout(x, 3, schedule=schedule)
    agree(op.outputs(x, steps=3, schedule=schedule), problem.evaluate(u, x, schedule=schedule))
    assert len(op._outputs.shortcuts.on_host(["sensors"]).dofs) < 8
