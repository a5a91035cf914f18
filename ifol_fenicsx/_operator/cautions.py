"""The warnings that an answer may come with. Under a JAX transformation none can be given."""

import jax
import numpy as np

from ifol_fenicsx._operator.guesses import Guess
from ifol_fenicsx._operator.report import percent
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.pytree import is_traced
from ifol_fenicsx._runtime.warn import warn

# An uncorrected answer is poor above this estimate, if it is also this many times training's worst.
_POOR, _UNUSUAL = 1e-2, 3.0


def checked(problem: DiscreteProblem, guess: Guess, batch: Batch, usual: float = 0.0) -> jax.Array:
    """Warn of answers that are NaN or in doubt. One for a mesh with an inverted cell is made NaN.

    Args:
        problem: The problem.
        guess: The answers, with any estimate of their errors.
        batch: Their inputs.
        usual: The worst error that the report gives for such answers.
    """
    u = guess.u
    if is_traced((u, batch.arrays)):
        return u
    if faults := problem.geometry.faults(batch) if problem.geometry else {}:
        first, *others = faults
        more = f", as is that for {len(others)} more" if others else ""
        warn(f"The answer for sample {first} is NaN{more}: {faults[first]}.")
        return u.at[... if batch.size is None else np.array(list(faults))].set(np.nan)
    if guess.error is not None and guess.novel is not None:
        _warn_of_doubt(np.atleast_1d(guess.error), np.atleast_1d(guess.novel), usual)
    elif guess.corrected and not np.isfinite(u).all():
        warn(
            "A prediction is NaN, as no solution was found for its inputs. op.solve tries every "
            "solver on such a sample, and says why if they all fail."
        )
    return u


def _warn_of_doubt(errors: np.ndarray, novel: np.ndarray, usual: float) -> None:
    remedy = "Leave project=False out, and the corrector takes such samples."
    if novel.any():
        warn(
            f"The inputs of {novel.sum()} of {len(novel)} samples, the first being number "
            f"{novel.argmax()}, are unlike those of training, so latent steps may be far off. "
            + remedy
        )
    elif errors.max(initial=0.0) > max(_POOR, _UNUSUAL * usual):
        worst = int(errors.argmax())
        warn(f"Latent steps leave sample {worst} about {percent(errors[worst])} wrong. {remedy}")
