"""Training and prediction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import ufl
from dolfinx import fem
from flax import nnx
from support import build, errors, first, routed

import ifol_fenicsx as ifol


def by_latent_steps(op):
    return routed(op, latent=True)


def test_a_short_training_beats_the_mean_field_and_no_training(diffusion):
    problem = diffusion.problem
    x = problem.sample(16, seed=5)
    exact = ifol.solve(problem, x).u
    untrained = ifol.train(problem, steps=0, progress=False).predict(x, project=False)
    mean_field = errors(exact.mean(axis=0), exact).mean()
    error = errors(diffusion.predict(x, project=False), exact).mean()
    assert error < min(0.005, 0.05 * mean_field, errors(untrained, exact).mean())
    assert diffusion.report.error < 0.005 < 0.05 < diffusion.report.trivial_error


@pytest.mark.parametrize("route", [by_latent_steps, lambda op: op])
def test_it_answers_on_a_finer_mesh_with_exact_dirichlet_values(diffusion, route):
    finer = build("diffusion", "square:25")
    x = finer.sample(4, seed=5)
    u, exact = np.asarray(route(diffusion).on(finer).predict(x)), ifol.solve(finer, x).u
    assert errors(u, exact).mean() < 0.01
    along = finer.unknown.function_space.tabulate_dof_coordinates()[:, 0]
    assert (u[:, along < 1e-9] == 1).all()
    assert (u[:, along > 1 - 1e-9] == np.float32(0.1)).all()


def test_batches_and_transformations_agree(diffusion):
    x = diffusion.problem.sample(5)
    loop = np.array([diffusion.predict(first(x, i)) for i in range(5)])
    assert errors(diffusion.predict(x), loop).max() < 1e-6
    assert errors(jax.jit(diffusion.predict)(x), loop).max() < 1e-6
    assert (diffusion.predict({"k": diffusion.problem.function(x["k"][0])}) == loop[0]).all()
    with pytest.raises(ValueError, match="NaN"):
        diffusion.predict({"k": np.nan * x["k"]})


def test_the_seed_fixes_the_result_whatever_the_x64_setting(diffusion):
    problem = diffusion.problem
    x = problem.sample(1)
    with jax.enable_x64(True):
        wide = ifol.train(problem, steps=5, seed=1, progress=False)
        assert wide.predict(x).dtype == np.float64
    same, other = (ifol.train(problem, steps=5, seed=seed, progress=False) for seed in (1, 2))
    for answer in (
        ifol.Operator.draft,
        ifol.Operator.predict,
        lambda op, x: op.predict(x, project=False),
    ):
        assert (answer(wide, x) == answer(same, x)).all()
    assert (other.draft(x) != same.draft(x)).any()
    assert (other.predict(x, project=False) != same.predict(x, project=False)).any()


@pytest.mark.parametrize("route", [by_latent_steps, lambda op: op])
def test_the_derivative_of_predict_equals_differences(diffusion, route, x64):
    diffusion = route(diffusion)
    k, direction = diffusion.problem.sample(2, seed=3)["k"]

    def mean(k):
        return jnp.mean(diffusion.predict({"k": k}) ** 2)

    difference = (mean(k + 1e-5 * direction) - mean(k - 1e-5 * direction)) / 2e-5
    assert jax.grad(mean)(k) @ direction == pytest.approx(float(difference), rel=1e-4)


def test_one_sample_makes_a_solver_for_that_instance(diffusion):
    problem = diffusion.problem
    x = first(problem.sample(1, seed=4))
    op, exact = ifol.train(problem, steps=10, samples=x, progress=False), ifol.solve(problem, x).u
    assert errors(op.predict(x, project=False), exact) < 1e-4


def test_bad_arguments_are_named(diffusion, tmp_path):
    problem = diffusion.problem
    for message, options in {
        "minutes or steps, not both": {"minutes": 1, "steps": 1},
        "minutes must be": {"minutes": 0},
        "preset must be": {"preset": "best"},
        "latent_size": {"network": nnx.Linear(2, 2, rngs=nnx.Rngs(0))},
        "Optax": {"optimizer": "adam"},
        "nowhere": {"checkpoint": tmp_path / "nowhere" / "run.ifol"},
    }.items():
        with pytest.raises((ValueError, TypeError, OSError), match=message):
            ifol.train(problem, **options)
    u = fem.Function(fem.functionspace(problem.unknown.function_space.mesh, ("RTCF", 1)))
    with pytest.raises(ValueError, match="element RT"):
        ifol.train(ifol.Problem(ufl.inner(u, u) * ufl.dx, u), preset="ifol")
