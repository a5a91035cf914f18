"""Several states and internal variables, against plain DOLFINx and against closed forms."""

import sys
from functools import cache

from mpi4py import MPI

import basix.ufl
import jax
import meshio
import numpy as np
import pytest
import state_forms
import ufl
from dolfinx import fem, mesh
from PIL import Image
from state_forms import cylinder, newmark, plain_loop, plain_update, viscoelastic
from support import ROOT, assign, build, errors, first, succeed

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main
from ifol_fenicsx._problem.problem_file import bundled, run_file
from ifol_fenicsx._solvers.ensemble import newton
from ifol_fenicsx._training.feed import Feed
from ifol_fenicsx._training.histories import solve_histories
from ifol_fenicsx._training.rollouts import follower

PROBLEMS = {
    "newmark": lambda: newmark()[0],
    "bdf2": state_forms.bdf2,
    "viscoelastic": viscoelastic,
    "mixed": state_forms.mixed,
    "plasticity": lambda: build("plasticity", "square:4", period=8),
}
SCHEDULES = {"bdf2": {"f": np.linspace(0, 2, 7)}, "viscoelastic": {"load": np.cos(np.arange(7.0))}}


@cache
def made(name):
    return PROBLEMS[name]()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo's folder and result. With no training steps, the iFOL network is not compiled."""
    folder, settings = tmp_path_factory.mktemp("demo"), {"nodes": 4, "samples": 1, "period": 8}
    return folder, run_file(bundled("demos")["plasticity"]).main(folder, steps=0, **settings)


@pytest.fixture(scope="module")
def op(demo):
    return ifol.load(demo[0] / "plasticity.ifol", made("plasticity"))


def close(found, exact, rtol):
    np.testing.assert_allclose(found, exact, rtol=0, atol=rtol * np.abs(exact).max())


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_engines_equal_a_plain_time_loop(name):
    problem, schedule = made(name), SCHEDULES.get(name)
    x = problem.sample(3)
    u, states = plain_loop(problem, first(x, 2), 7, schedule)
    reference = ifol.rollout(problem, first(x, 2), 7, schedule=schedule, states=True)
    quick = ifol.rollout(problem, x, 7, schedule=schedule, states=True, engine="ensemble")
    assert not quick.fallback.any()
    close(reference.u, u, 1e-9)
    close(quick.u[2], u, 1e-7)
    assert set(reference.states) == set(quick.states) == set(states)
    for key, exact in states.items():
        close(reference.states[key], exact, 1e-8)
        close(quick.states[key][2], exact, 1e-6)


def test_states_carry_on_after_petsc_has_taken_over(monkeypatch):
    problem = made("plasticity")
    x = problem.sample(3)
    exact = ifol.rollout(problem, x, 6, engine="ensemble")
    # Enough for the elastic steps only.
    monkeypatch.setattr(newton, "_ITERATIONS", 3)
    found = ifol.rollout(problem, x, 6, engine="ensemble")
    assert found.fallback.all()
    close(found.u, exact.u, 1e-7)


def test_blocks_have_old_values():
    blocks, whole = state_forms.mixed(blocks=True), made("mixed")
    x = whole.sample(1)
    found = ifol.rollout(blocks, x, 4, states=True, engine="ensemble").states["old"]
    close(found, ifol.rollout(whole, x, 4, states=True).states["old"], 1e-7)


def test_an_update_is_dolfinxs_interpolation_in_any_space(x64):
    msh = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, x, fixed = fem.Function(V), ufl.SpatialCoordinate(msh), fem.Constant(msh, 3.0)
    field = ufl.grad(u) + fixed * ufl.sin(u) * x
    wanted = {"N1curl": (2, field), "RT": (1, field), "Lagrange": (1, u.dx(0)), "DG": (0, 0)}
    inputs = {n: (fem.Function(fem.functionspace(msh, (n, w[0]))), None) for n, w in wanted.items()}
    W = fem.functionspace(msh, basix.ufl.mixed_element([V.ufl_element(), V.ufl_element()]))
    inputs["pair"], state = (fem.Function(W), None), {n: w[1] for n, w in wanted.items()}
    F = (u - 1) * ufl.TestFunction(V) * ufl.dx
    problem = ifol.Problem(
        F, u, inputs=inputs, state=state | {"pair": ufl.as_vector([2 * u, x[1]])}
    )
    u.x.array[:] = np.random.default_rng(0).normal(size=u.x.array.size)
    problem.state = {name: state[name] for name in ("N1curl", "RT", "Lagrange")}
    exact, fixed.value = plain_update(problem) | {"DG": np.zeros(6)}, 4.0
    pair = inputs["pair"][0]
    pair.sub(0).interpolate(u)
    pair.x.array[:] *= 2
    pair.sub(1).interpolate(lambda x: x[1])
    found = problem.advance(u, first(problem.sample(1)))
    for name, values in (exact | {"pair": pair.x.array}).items():
        close(found[name], values, 1e-13)


def test_newmarks_rule_conserves_energy():
    problem, energy = newmark()
    x, energy = first(problem.sample(1)), fem.form(energy)
    found = ifol.rollout(problem, x, 200, states=True, engine="ensemble", rtol=1e-11)
    totals = []
    for now in {}, *(first(found.states, step) for step in range(200)):
        assign(problem, x | now)
        totals.append(fem.assemble_scalar(energy))
    assert np.ptp(totals) < 1e-9 * totals[0]
    assert np.linalg.norm(found.states["v0"], axis=1).min() < 0.7 * np.linalg.norm(x["v0"])


def test_a_thick_cylinder_reaches_its_limit_pressure_and_unloads_elastically():
    (problem, reaction), bore = cylinder(), np.append(np.linspace(1e-4, 0.03, 30), 0.0299)
    found = ifol.rollout(problem, {}, 31, schedule={"bore": bore}, states=True, engine="ensemble")
    pressures = []
    for step in 0, 29, 30:
        assign(problem, {"bore": 0.0, "plastic": found.states["plastic"][step]})
        problem.unknown.x.array[:] = found.u[step]
        pressures.append(reaction())
    assert pressures[1] == pytest.approx(2 / np.sqrt(3) * np.log(2.0), rel=1e-4)
    assert pressures[1] - pressures[2] == pytest.approx(pressures[0], rel=1e-4)


def test_the_demo_is_accurate_and_leaves_a_picture(demo):
    assert 0 < demo[1] < 1e-3
    with Image.open(demo[0] / "plasticity.png") as picture:
        assert np.std(picture.convert("L")) > 20


def test_an_operators_rollouts_follow_the_reference(op):
    x = op.problem.sample(2, seed=1)
    exact = ifol.rollout(op.problem, x, 12, states=True)
    traced = jax.jit(lambda x: op.rollout(x, 12, states=True))
    for u, states in op.rollout(x, 12, states=True), traced(x):
        close(u, exact.u, 1e-3)
        for key, values in exact.states.items():
            close(states[key], values, 2e-3)
    close(op.rollout(x, 12, rtol=1e-9), exact.u, 1e-6)
    after = op.problem.advance(op.predict(x), x)
    close(op.predict(after), exact.u[:, 1], 1e-3)
    assert op.draft(after).shape == exact.u[:, 1].shape


def test_a_gradient_goes_through_plastic_cycles(op, x64):
    x = first(op.problem.sample(1))
    direction = {"amplitude": 1.0, "Y": np.random.default_rng(0).normal(size=x["Y"].shape)}

    def measure(u, states):
        return u[-1].sum() + states["path"][-1].sum()

    def moved(step):
        there = x | {name: x[name] + step * each for name, each in direction.items()}
        found = ifol.rollout(op.problem, there, 7, states=True)
        return measure(found.u, found.states)

    gradient = jax.grad(lambda x: measure(*op.rollout(x, 7, states=True)))(x)
    slope = sum(np.sum(gradient[name] * each) for name, each in direction.items())
    assert slope == pytest.approx((moved(1e-3) - moved(-1e-3)) / 2e-3, rel=1e-5)


def test_what_has_no_kernel_is_updated_by_dolfinx_and_has_a_gradient(x64):
    problem = viscoelastic(relax=lambda rate: ufl.bessel_J(0, rate))
    x = first(problem.sample(1))
    exact = plain_loop(problem, x, 3)[0]
    close(ifol.rollout(problem, x, 3, engine="ensemble").u, exact, 1e-7)

    def total(rate):
        return problem.advance(exact[0], x | {"rate": rate})["viscous"].sum()

    slope = float(total(0.301) - total(0.299)) / 0.002
    assert float(jax.grad(total)(0.3)) == pytest.approx(slope, rel=1e-5) != 0


def test_training_starts_with_states_from_late_in_a_rollout():
    problem = made("plasticity")._discrete
    batch = problem.check(made("plasticity").sample(4))
    found = solve_histories(problem, batch, 40, kept=6, seed=0, late=lambda: False)
    steps = np.round(found.kept.x["phase"] / (np.pi / 4))
    assert steps.min() == 1 and steps.max() == 40
    # The first history has no schedule.
    start = {name: batch.arrays[name][0] for name in ("Y", "amplitude")}
    exact = ifol.rollout(made("plasticity"), start, 40, engine="ensemble")
    close(found.u[0], exact.u[found.times], 1e-3)


def test_the_networks_samples_follow_solved_rollouts():
    problem = made("newmark")._discrete
    feed = Feed(lambda numbers: problem.draw(numbers, 0, 1), 4, None, follower(problem, "u0"), 0)
    x = feed.batch(0, feed.fresh(0))
    feed.advance(0, x, np.full_like(x["u0"], np.nan), np.ones(4, bool))
    exact = ifol.rollout(made("newmark"), x, 1, states=True).states
    for name, values in exact.items():
        close(feed.rollouts[name][:3], values[:3, 0], 1e-4)


def test_a_file_knows_its_states_and_serves_on_another_mesh(op):
    finer = build("plasticity", "square:5", period=8)
    op, x = op.on(finer), finer.sample(1)
    close(op.rollout(x, 4), ifol.rollout(finer, x, 4).u, 1e-3)
    assert np.isfinite(op.draft(x)).all()
    with pytest.warns(UserWarning, match="the form has changed"):
        op.on(build("plasticity", "square:5", period=9))
    fewer = {name: finer.state[name] for name in ("previous", "plastic", "path")}
    inputs = finer.inputs | {"phase": (finer.inputs["phase"][0], ifol.uniform(0, 1))}
    with pytest.raises(ValueError, match="it has the state"):
        op.on(ifol.Problem(finer.form, finer.unknown, bcs=finer.bcs, inputs=inputs, state=fewer))


def test_a_name_and_its_dict_are_one_problem():
    heat = build("heat", "square:7")
    state = {"previous": heat.unknown}
    same = ifol.Problem(heat.form, heat.unknown, bcs=heat.bcs, inputs=heat.inputs, state=state)
    x, path = heat.sample(1), ROOT / "tests" / "data" / "heat-v1.ifol"
    u, states = ifol.load(path, same).rollout(x, 2, states=True)
    assert (states["previous"] == u).all()
    assert errors(u, ifol.rollout(heat, x, 2).u).max() < 0.05


def test_the_commands_write_each_steps_states(demo, tmp_path):
    operator, problem = str(demo[0] / "plasticity.ifol"), made("plasticity")
    flags = ["--mesh", "square:4", "--set", "period=8", "--steps", "3"]
    exact = ifol.rollout(problem, first(problem.sample(1)), 3, states=True).states["path"]
    for command in ["solve", "plasticity"], ["predict", "plasticity", operator]:
        assert main([*command, *flags, "-o", str(tmp_path / "out.xdmf")]) == 0
        with meshio.xdmf.TimeSeriesReader(tmp_path / "out.xdmf") as reader:
            reader.read_points_cells()
            cells = reader.read_data(2)[2]
        assert cells["path"][0].mean() == pytest.approx(exact[1].mean(), rel=1e-3)
        assert np.abs(cells["stress"][0]).max() > 200
    plot = ["--samples", "1", "--plot", str(tmp_path / "a.png")]
    assert main(["check", "plasticity", operator, *flags, *plot]) == 0
    assert (
        main(["solve", "plasticity", *flags, "--samples", "1", "-o", str(tmp_path / "s.h5")]) == 0
    )


@pytest.mark.parametrize("engine", ["petsc", "ensemble"])
def test_an_undefined_update_fails_its_sample_by_name(engine):
    problem = viscoelastic(relax=lambda rate: ufl.sqrt(rate + 1))
    x = {"load": 1.0, "rate": np.array([0.5, 2.0, 0.3])}
    found = ifol.rollout(problem, x, 3, engine=engine, states=True, throw=False)
    assert found.converged.tolist() == [True, False, True]
    assert "step 2" in found.message[1] and "state 'viscous'" in found.message[1]
    assert np.isnan(found.u[1, 1:]).all() and np.isfinite(found.states["viscous"][::2]).all()


def test_bad_states_are_named():
    good = made("viscoelastic")
    u, (viscous, _), (load, _) = good.unknown, good.inputs["viscous"], good.inputs["load"]
    nodal = fem.Function(u.function_space)
    other = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 1, 1), ("P", 1)))
    cases = {
        "not among the inputs": {"plastic": viscous},
        r"has the shape \(\), but the input has \(2,\)": {"viscous": good.state["viscous"][0]},
        "no measure and no test function": {"viscous": "old"},
        "on another mesh": {"viscous": good.state["viscous"] * other},
        "is a Constant, but its new value varies": {"load": load * u},
        "differentiates a quadrature": {"viscous": good.state["viscous"] * ufl.div(viscous)},
        "quadrature Function, which has no value": {"nodal": viscous[0]},
    }
    for message, state in cases.items():
        inputs = good.inputs | ({"nodal": (nodal, None)} if "nodal" in state else {})
        with pytest.raises((ValueError, TypeError), match=message):
            ifol.Problem(good.form, u, inputs=inputs, state=good.state | state)
    with pytest.raises(TypeError, match="Only a state may have None"):
        ifol.Problem(good.form, u, inputs={"viscous": (viscous, None)})
    with pytest.raises(ValueError, match=r"keys are among \['load', 'rate'\]"):
        ifol.rollout(good, good.sample(1), 2, schedule={"viscous": np.zeros((2, 108))})


def test_a_split_mesh_gives_the_same_states():
    succeed(sys.executable, ROOT / "tests" / "scripts" / "states_on_ranks.py", ranks=2)
