"""Compiled predictions: of one sample, of a batch, and of a sequence of time steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ifol_fenicsx._networks.field import encoder
from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._networks.field.projection import CoarseSpace, project
from ifol_fenicsx._problem.states import Update
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array
from ifol_fenicsx._solvers.stepping import TimeLoop, repeat


class Arrays(NamedTuple):
    """All that a model needs to predict on one mesh, in one precision."""

    weights: Weights
    ansatz: Ansatz
    linearisation: encoder.Linearisation | None


@kept_jit("model")
def linearise(model: Model, weights: Weights, ansatz: Ansatz) -> encoder.Linearisation | None:
    """Compute what the first latent step shares among all samples."""
    with jax.default_matmul_precision("highest"):
        return encoder.linearise(model, weights, ansatz)


@kept_jit("model")
def encode(model: Model, arrays: Arrays, x: dict[str, Array]) -> jax.Array:
    """Return one sample's field after the latent steps."""
    with jax.default_matmul_precision("highest"):
        return encoder.encode(model, arrays.weights, arrays.ansatz, x, arrays.linearisation).u


@kept_jit("model")
def predict(model: Model, arrays: Arrays, x: dict[str, Array]) -> tuple[jax.Array, CoarseSpace]:
    """Predict one sample, and return its coarse space too.

    If no state with a finite residual is found, the free dofs are NaN.
    """
    system = arrays.ansatz.system
    # TF32, a GPU's default, has three digits; a residual is a small difference of large terms.
    with jax.default_matmul_precision("highest"):
        encoded = encoder.encode(model, arrays.weights, arrays.ansatz, x, arrays.linearisation)
        state, space = project(model.recipe, arrays.ansatz, x, encoded)
    valid = system.always_finite or jnp.isfinite(system.ranks.allreduce(state.residual.sum()))
    values = system.boundary.at(x)
    return jnp.where(system.boundary.free, jnp.where(valid, state.u, jnp.nan), values), space


@kept_jit("model", "plan")
def rollout(
    model: Model, arrays: Arrays, update: Update, plan: TimeLoop, x: dict[str, Array]
) -> jax.Array:
    """Predict one sample's time steps, as `repeat` returns them."""
    no_guess = arrays.ansatz.base[:0]
    return repeat(lambda x, _: predict(model, arrays, x)[0], update, plan, no_guess, x)
