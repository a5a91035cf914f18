"""Cyclic plasticity in a steel plate whose yield stress is a random field.

The plastic strain lives at the quadrature points, and is a state beside the displacement. The
operator is rolled out over two cycles of the load. The form is forms/plasticity.py.
"""

import io
from pathlib import Path

import numpy as np
from _results import field, relative
from matplotlib.figure import Figure
from PIL import Image

import ifol_fenicsx as ifol
from ifol_fenicsx._runtime.paths import replacing


def main(
    folder: Path,
    minutes: float = 1.0,
    steps: int | None = None,
    nodes: int = 32,
    samples: int = 4,
    period: int = 20,
) -> float:
    """Train, roll out from unseen yield stresses, and return the worst rollout's error."""
    domain = ifol.read_mesh(f"square:{nodes}")
    problem = ifol.problem_file("plasticity").build(domain, period=period)
    op = ifol.train(problem, minutes=minutes) if steps is None else ifol.train(problem, steps=steps)
    op.save(folder / "plasticity.ifol")

    x, count = problem.sample(samples, seed=1), 2 * period
    u, states = op.rollout(x, count, states=True)
    exact = ifol.rollout(problem, x, count, states=True)
    errors = relative(u.reshape(samples, -1), exact.u.reshape(samples, -1))
    in_path = relative(states["path"][:, -1], exact.states["path"][:, -1])
    print(f"\n{samples} unseen inputs, {u.shape[-1]:,} dofs, {count} steps. The worst errors:")
    print(f"displacement {100 * errors.max():.2g}%, plastic path length {100 * in_path.max():.2g}%")

    fields = {"yield stress": field(problem, "Y", x["Y"][0])}
    fields["plastic path length"] = field(problem, "path", states["path"][0, -1])
    ifol.write_fields(folder / "plasticity.xdmf", fields, domain)
    ifol.plot_fields(picture := folder / "plasticity.png", [fields])
    load = x["amplitude"][0] * np.sin(2 * np.pi * np.arange(count + 1) / period)
    ends = (problem.probe([[1.0, 0.5]])(each)[:, 0, 0] for each in (exact.u[0], u[0]))
    add_loop(picture, load, *(np.append(0.0, 100 * each) for each in ends))
    return float(errors.max())


def add_loop(picture: Path, load: np.ndarray, reference: np.ndarray, found: np.ndarray) -> None:
    """Draw the hysteresis loop to the right of a picture."""
    with Image.open(picture) as fields:
        left = fields.convert("RGB")
    figure = Figure((1.25 * left.height / 150, left.height / 150), 150, layout="constrained")
    axes = figure.add_subplot(xlabel="mean strain, %", ylabel="load, MPa")
    axes.plot(reference, load, color="0.5", label="PETSc")
    axes.plot(found, load, ".", color="C3", label="op.rollout")
    axes.legend(frameon=False)
    figure.savefig(drawn := io.BytesIO(), format="png")
    with Image.open(drawn) as loop:
        whole = Image.new("RGB", (left.width + loop.width, left.height), "white")
        whole.paste(left)
        whole.paste(loop, (left.width, 0))
    with replacing(picture) as draft:
        whole.quantize(dither=Image.Dither.NONE).save(draft, "PNG", optimize=True)


if __name__ == "__main__":
    main(Path())
