"""What the demos share: their length of training, and the comparison with PETSc."""

import tempfile
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (the binary DOLFINx needs it first)

import numpy as np
from dolfinx import fem
from PIL import Image

import ifol_fenicsx as ifol
from ifol_fenicsx._runtime.paths import replacing


def budget(minutes: float, steps: int) -> dict[str, Any]:
    """Return the arguments of `train`: a number of steps if one is given, else the minutes."""
    return {"steps": steps} if steps else {"minutes": minutes}


def relative(u: Any, exact: np.ndarray) -> np.ndarray:
    """Return the relative error of each field along the last axis."""
    return np.linalg.norm(np.asarray(u) - exact, axis=-1) / np.linalg.norm(exact, axis=-1)


def field(problem: ifol.Problem, name: str, values: Any) -> Any:
    """Return one sample of an input as a Function, if the input is one."""
    target = problem.inputs[name][0]
    if isinstance(target, fem.Constant):
        return values
    function = fem.Function(target.function_space)
    function.x.array[:] = values
    return function


def compare(op: ifol.Operator, domain: ifol.Domain, stem: Path, samples: int) -> float:
    """Print errors and times on unseen inputs, draw the median one, and return the mean error."""
    problem = op.problem
    x = problem.sample(samples, seed=1)
    methods = {
        "PETSc, to full accuracy": lambda x: ifol.solve(problem, x).u,
        "op.draft": lambda x: np.asarray(op.draft(x)),
        "op.predict": lambda x: np.asarray(op.predict(x)),
        "op.solve, rtol=1e-6": lambda x: op.solve(x, rtol=1e-6).u,
        "engine alone, rtol=1e-6": lambda x: ifol.solve(problem, x, engine="ensemble", rtol=1e-6).u,
    }
    dofs = op.draft({name: values[0] for name, values in x.items()}).size
    print(f"\n{samples} unseen inputs, {dofs:,} dofs")
    print(f"{'':26}{'mean error':>12}{'ms per input':>14}")
    found = []
    for label, method in methods.items():
        warm = slice(1 if label.startswith("PETSc") else samples)
        method({name: values[warm] for name, values in x.items()})  # compiles
        start = time.perf_counter()
        found.append(method(x))
        each = 1e3 * (time.perf_counter() - start) / samples
        error = f"{100 * relative(found[-1], found[0]).mean():.2g}%" if len(found) > 1 else "-"
        print(f"{label:26}{error:>12}{each:14.3g}")
    exact, _, u, *_ = found
    errors = relative(u, exact)
    print(f"{'their mean solution':26}{100 * relative(exact.mean(axis=0), exact).mean():11.2g}%")

    i = np.argsort(errors)[samples // 2]
    sample = {name: values[i] for name, values in x.items()}
    inputs = {name: field(problem, name, values) for name, values in sample.items()}
    pair = problem.function(u[i], sample), problem.function(exact[i], sample)
    title = f"An unseen input, of median error: {100 * errors[i]:.2g}%"
    ifol.plot_comparison(stem.with_suffix(".png"), inputs, *pair, title=title)
    fields: dict[str, Any] = {name: f for name, f in inputs.items() if isinstance(f, fem.Function)}
    fields |= {"prediction": pair[0], "reference": pair[1]}
    fields["error"] = problem.function(u[i] - exact[i])
    ifol.write_fields(stem.with_suffix(".xdmf"), fields, domain)
    op.save(stem.with_suffix(".ifol"))
    return float(errors.mean())


def animate(op: ifol.Operator, domain: ifol.Domain, stem: Path, samples: int, count: int) -> float:
    """Compare rollouts of `count` steps, animate the median one, and return the last error."""
    problem, state = op.problem, str(op.problem.state)
    x = problem.sample(samples, seed=1)
    u, exact = np.asarray(op.rollout(x, count)), ifol.rollout(problem, x, count).u
    errors, still = relative(u, exact), relative(x[state][:, None], exact)
    print(f"\n{samples} unseen initial states, {u.shape[-1]:,} dofs")
    print(f"{'step':>5}{'mean error':>12}{'no change':>12}")
    for step in sorted({1, min(10, count), count}):
        figures = (100 * each[:, step - 1].mean() for each in (errors, still))
        print("{:5}{:11.2g}%{:11.3g}%".format(step, *figures))

    i = np.argsort(errors[:, -1])[samples // 2]
    initial = {"at step 0": field(problem, state, x[state][i])}
    series = [
        {"prediction": problem.function(a), "reference": problem.function(b)}
        for a, b in zip(u[i], exact[i], strict=True)
    ]
    frames = []
    with tempfile.TemporaryDirectory() as scratch:
        for step in np.unique(np.geomspace(1, count, 24).round().astype(int)):
            title = f"Step {step}: error {100 * errors[i, step - 1]:.2g}%"
            ifol.plot_comparison(
                f"{scratch}/a.png", initial, *series[step - 1].values(), title=title
            )
            with Image.open(f"{scratch}/a.png") as frame:
                frames.append(frame.convert("RGB"))
    with replacing(stem.with_suffix(".png")) as draft:
        frames[len(frames) // 2].save(draft, "PNG")
    with replacing(stem.with_suffix(".gif")) as draft:
        frames[0].save(draft, "GIF", append_images=frames[1:], duration=250, loop=0)
    ifol.write_fields(stem.with_suffix(".xdmf"), series, domain, times=range(1, count + 1))
    op.save(stem.with_suffix(".ifol"))
    return float(errors[:, -1].mean())
