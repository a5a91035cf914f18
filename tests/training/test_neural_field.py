"""iFOL with a neural field as its decoder."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from dolfinx import fem
from flax import nnx
from support import NETWORK_ALONE, assign, build, errors, first, poisson

import ifol_fenicsx as ifol
from ifol_fenicsx._networks.field import encoder
from ifol_fenicsx._networks.field.loss import loss_gradient
from ifol_fenicsx._networks.field.model import Model
from ifol_fenicsx._networks.field.sine import sin
from ifol_fenicsx._networks.recipe import PRESETS


def test_a_short_training_beats_the_mean_field_on_its_mesh_and_a_finer_one(field):
    for op in field, field.on(build("diffusion", "square:25")):
        x = op.problem.sample(8, seed=5)
        exact = ifol.solve(op.problem, x).u
        trivial = errors(exact.mean(axis=0), exact).mean()
        assert errors(op.predict(x, project=False), exact).mean() < 0.7 * trivial
        assert errors(op.predict(x), exact).max() < 1e-3


def test_one_sample_makes_a_solver_for_that_instance(field):
    x = first(field.problem.sample(1, seed=4))
    op = ifol.train(field.problem, steps=400, samples=x, preset=NETWORK_ALONE, progress=False)
    assert errors(op.predict(x, project=False), ifol.solve(field.problem, x).u) < 0.02


def test_the_meta_gradient_equals_differences_of_the_energy(x64):
    """DOLFINx integrates the energy, so this fails if a gradient stops at the residual."""
    problem = build("hyperelasticity", "square:5")
    op = ifol.train(problem, steps=5, preset=NETWORK_ALONE, progress=False)
    learned, (weights, ansatz, _) = op._archive.learned, op._guesser("network").arrays(np.float64)
    model = learned.model
    x, rng = first(problem.sample(1, seed=2)), np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), weights)
    encode, form = jax.jit(partial(encoder.encode, model)), fem.form(problem.form)
    assign(problem, x)

    def energy(h):
        moved = jax.tree.map(lambda a, b: a + h * b, weights, direction)
        problem.unknown.x.array[:] = encode(moved, ansatz, x).u
        return learned.scales.equation_scales[0] * fem.assemble_scalar(form)

    gradient = jax.jit(partial(loss_gradient, model))(weights, ansatz, x)[0]
    difference = (energy(1e-7) - energy(-1e-7)) / 2e-7
    problem.unknown.x.array[:] = 0
    assert optax.tree.vdot(gradient, direction) == pytest.approx(difference, rel=1e-5)


def test_the_dolfinx_back_end_trains_to_the_same_operator():
    problems = poisson(), poisson(backend="dolfinx")
    x = problems[0].sample(3)
    train = partial(ifol.train, preset=NETWORK_ALONE, optimizer=optax.sgd(0.01), progress=False)
    ours, theirs = (train(each, steps=4) for each in problems)
    start = train(problems[0], steps=0).predict(x, project=False)
    u = ours.predict(x, project=False)
    assert errors(theirs.predict(x, project=False), u).max() < 0.01 * errors(start, u).min()
    assert errors(theirs.predict(x), ifol.solve(problems[0], x).u).max() < 1e-3


class Tanh(nnx.Module):
    latent_size = 16

    def __init__(self, seed=0):
        self.layer = nnx.Linear(5, 16, rngs=nnx.Rngs(seed))

    def __call__(self, points, latent):
        return jnp.tanh(self.layer(2 * points) + latent)


def test_a_users_own_network_and_optimiser(tmp_path):
    problem, network = poisson(), Tanh()
    before, x = np.array(network.layer.kernel[...]), problem.sample(4)
    op = ifol.train(problem, steps=60, network=network, optimizer=optax.adam(1e-2), progress=False)
    assert errors(op.predict(x), ifol.solve(problem, x).u).mean() < 0.01
    assert (network.layer.kernel[...] == before).all()
    op.save(tmp_path / "own.ifol")
    assert (
        ifol.load(tmp_path / "own.ifol", problem, network=Tanh(1)).predict(x) == op.predict(x)
    ).all()
    with pytest.raises(ValueError, match=r"Tanh.*network="):
        ifol.load(tmp_path / "own.ifol", problem)


def test_with_no_latent_step_the_field_starts_the_corrector():
    op = ifol.train(poisson(), steps=40, preset=NETWORK_ALONE, latent_steps=0, progress=False)
    x = op.problem.sample(4)
    assert errors(op.predict(x), ifol.solve(op.problem, x).u).mean() < 0.005


def test_the_papers_preset_has_its_sizes_and_says_when_it_has_not_learned():
    def count(name, components):
        recipe = PRESETS[name]
        weights = Model.create(recipe, recipe.network(0), components, 0)[1]
        return sum(leaf.size for leaf in jax.tree.leaves(weights))

    assert count("paper", 2) == 143_938
    assert count("paper-elasticity", 3) - 1024 * 6 * 256 == 330_755
    problem = build("hyperelasticity", "square:5")
    with pytest.warns(UserWarning, match="did not beat the trivial answer"):
        op = ifol.train(problem, steps=2, preset="paper", batch_size=2, progress=False)
    assert op.report.error == pytest.approx(max(op.report.errors["predict"]))
    assert op.report.errors["network"] != op.report.errors["predict"]
    x = first(problem.sample(1))
    with pytest.raises(ValueError, match=r"no draft.*default preset"):
        op.draft(x)
    held = ~problem._discrete.boundary.free
    assert (op.predict(x, project=False)[held] == ifol.solve(problem, x).u[held]).all()


def test_a_diverging_run_goes_back_and_says_so(field):
    def update(gradients, count, weights=None):
        rate = jnp.where(count == 30, jnp.nan, -1e-3)
        return optax.tree.scale(rate, gradients), count + 1

    optimizer = optax.GradientTransformation(lambda _: jnp.zeros((), int), update)
    with pytest.warns(UserWarning, match="diverged at step 41"):
        op = ifol.train(field.problem, steps=50, preset=NETWORK_ALONE, optimizer=optimizer)
    assert (op.report.restarts, op.report.dropped) == (1, 40)
    assert op.report.error < 0.05


def test_the_quick_sine_is_as_accurate_as_float32():
    x = np.linspace(-40, 40, 10_001, dtype=np.float32)
    np.testing.assert_allclose(jax.jit(sin)(x), np.sin(x.astype(float)), atol=5e-6)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(sin)))(x), np.cos(x), atol=5e-6)
