"""Which method answers a call, and what becomes of a sample in doubt."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import build, errors, routed

import ifol_fenicsx as ifol
from ifol_fenicsx._operator.pipeline import Setting, Strategy, choose

MEASURED = Strategy("draft", last_step=0.01, latent=True, latent_history=True)
HOME = Setting(frozenset({"draft", "latent"}), exact=True, large=False, float64=False)


@pytest.mark.parametrize(
    ("call", "changes", "guess", "corrects"),
    [
        ("draft", {}, "draft", "none"),
        ("steps", {}, "latent", "none"),
        ("steps", {"guesses": {"draft", "latent", "network"}}, "network", "none"),
        ("predict", {}, "latent", "doubtful"),
        ("predict", {"exact": False}, "draft", "all"),
        ("predict", {"float64": True}, "draft", "all"),
        ("predict", {"float64": True, "large": True}, "latent", "doubtful"),
        ("predict", {"exact": False, "guesses": {"network"}}, None, "all"),
        ("predict", {"exact": False, "guesses": {"network"}, "large": True}, "network", "all"),
        ("rollout", {}, "latent", "doubtful"),
        ("rollout", {"exact": False}, None, "all"),
    ],
)
def test_the_choice(call, changes, guess, corrects):
    pipeline = choose(call, MEASURED, replace(HOME, **changes))
    assert (pipeline.guess, pipeline.corrects) == (guess, corrects)


def test_a_users_tolerance_is_never_centred_or_trusted():
    pipeline = choose("predict", MEASURED, HOME, 1e-5)
    assert (pipeline.corrects, *pipeline.rule) == ("all", 1e-5, None, False)


def test_the_report_names_the_route_that_is_in_force(diffusion):
    op = routed(diffusion, latent=True)
    assert op.report.route.startswith("latent steps")
    moved = op.on(build("diffusion", "square:25")).report
    assert moved.route.startswith("Newton steps in the engine")
    assert "training mesh" in str(moved)


def test_a_gpus_host_runs_the_same_route(diffusion, monkeypatch):
    x, route = diffusion.problem.sample(3), diffusion.report.route
    on_cpu = diffusion.predict(x)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    op = diffusion.on(build("diffusion", "square:13"))
    assert op.report.route == route
    assert errors(op.predict(x), on_cpu).max() < 1e-6


@pytest.fixture(scope="module")
def mixed(conduction):
    """Two familiar inputs before two strange ones."""
    x = conduction.problem.sample(4, seed=7)
    x["h"][2], x["k"][3] = 500.0, 10 * x["k"][3] ** 3
    return conduction, x, ifol.solve(conduction.problem, x).u - 300


def test_only_the_samples_in_doubt_are_corrected(mixed):
    op, x, exact = mixed
    with pytest.warns(UserWarning, match="2 of 4 samples.*unlike those of training"):
        steps = op.predict(x, project=False)
    assert errors(steps - 300, exact)[2:].min() > 2e-3
    corrector, work = op._corrector(1e-3), []
    for predict in op.predict, jax.jit(op.predict), jax.vmap(op.predict):
        assert errors(predict(x) - 300, exact).max() < 2e-4
        before = corrector.work
        jax.block_until_ready(predict({name: rows[[0, 1, 0, 1]] for name, rows in x.items()}))
        work.append(corrector.work - before)
    assert work == [0, 0, 0]


def test_each_sample_has_the_derivative_of_its_own_answer(mixed):
    op, x, _ = mixed

    def slopes(answer):
        return np.asarray(jax.jit(jax.grad(lambda x: jnp.sum((answer(x) - 300) ** 2)))(x)["k"])

    found = slopes(op.predict)
    assert errors(found, slopes(lambda x: op.predict(x, project=False)))[:2].max() < 1e-3
    assert errors(found, slopes(lambda x: ifol.solve(op.problem, x).u))[2:].max() < 1e-2
