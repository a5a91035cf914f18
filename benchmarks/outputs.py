"""Outputs of the bracket at 110,000 dofs: their errors, 10,000 cases, Sobol indices and a tail."""

import time
from collections.abc import Callable

import harness
import jax
import large_problems
import numpy as np

import ifol_fenicsx as ifol

SIZE, CASES, CHECKED = 0.0027, 10_000, 32


def timed[T](call: Callable[[], T]) -> tuple[T, float]:
    """Return a result, and the processor seconds that it took."""
    start = time.process_time()
    return jax.block_until_ready(call()), time.process_time() - start


if __name__ == "__main__":
    options = harness.arguments(__doc__, minutes=4)
    problem, path = large_problems.bracket(SIZE), harness.RESULTS / "bracket-outputs.ifol"
    if not (options.reuse and path.exists()):
        ifol.train(problem, minutes=options.minutes, seed=options.seed).save(path)
    op, x, seconds = ifol.load(path, problem), problem.sample(CASES, options.seed + 1), {}

    _, seconds["10,000 cases, with all set-up"] = timed(lambda: op.outputs(x))
    y, seconds["10,000 cases again"] = timed(lambda: op.outputs(x))
    indices, seconds["Sobol indices to 0.01"] = timed(lambda: op.sobol("peak stress"))
    many = op.outputs(problem.sample(20 * CASES, options.seed + 2))
    limit = float(np.quantile(many["peak stress"], 0.999))
    tail, seconds["A probability of 0.001 to 10%"] = timed(
        lambda: op.expectation(lambda y: y["peak stress"] > limit, rtol=0.1)
    )
    print(indices, tail, sep="\n")
    harness.table("Studies", ["s"], {name: [each] for name, each in seconds.items()})

    some = {name: values[:CHECKED] for name, values in x.items()}
    with jax.enable_x64(True):
        exact = problem.evaluate(ifol.solve(problem, some, engine="ensemble", rtol=1e-9).u, some)
    rows = {}
    for name, values in jax.device_get(exact).items():
        values = values.reshape(CHECKED, -1)
        gaps = np.linalg.norm(np.reshape(y[name][:CHECKED], values.shape) - values, axis=1)
        errors = 100 * gaps / np.linalg.norm(values, axis=1)
        rows[name] = [errors.mean(), errors.max()]
    harness.table("Errors, %", ["mean", "worst"], rows)
