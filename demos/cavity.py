"""Navier-Stokes flow in a driven cavity, for every Reynolds number from 10 to 400.

The form is forms/cavity.py. Predictions are compared with Table I of U. Ghia, K. N. Ghia and
C. T. Shin, "High-Re solutions for incompressible flow using the Navier-Stokes equations and a
multigrid method", Journal of Computational Physics 48 (1982), 387-411.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from _results import budget, compare
from matplotlib.figure import Figure

import ifol_fenicsx as ifol
from ifol_fenicsx._runtime.paths import replacing

# The height, and the horizontal velocity on the line x = 1/2 at Re = 100 and at Re = 400.
GHIA = np.array(
    [
        [0.0547, -0.03717, -0.08186],
        [0.0625, -0.04192, -0.09266],
        [0.0703, -0.04775, -0.10338],
        [0.1016, -0.06434, -0.14612],
        [0.1719, -0.10150, -0.24299],
        [0.2813, -0.15662, -0.32726],
        [0.4531, -0.21090, -0.17119],
        [0.5000, -0.20581, -0.11477],
        [0.6172, -0.13641, 0.02135],
        [0.7344, 0.00332, 0.16256],
        [0.8516, 0.23151, 0.29093],
        [0.9531, 0.68717, 0.55892],
        [0.9609, 0.73722, 0.61756],
        [0.9688, 0.78871, 0.68439],
        [0.9766, 0.84123, 0.75837],
    ]
)


def main(
    folder: Path, minutes: float = 1.0, steps: int = 0, nodes: int = 17, samples: int = 16
) -> float:
    """Return the largest difference from Ghia's velocities, as a fraction of the lid's."""
    form = ifol.problem_file("cavity")
    domain = form.default_domain(MPI.COMM_WORLD, nodes)
    op = ifol.train(form.build(domain), **budget(minutes, steps))
    compare(op, domain, folder / "cavity", samples)

    figure, heights, gaps = Figure(figsize=(5, 4), layout="tight"), np.linspace(0, 1, 201), []
    axes = figure.add_subplot(xlabel="horizontal velocity at x = 1/2", ylabel="y")
    at_ghias, on_line = (op.problem.probe(np.c_[0.5 + 0 * y, y]) for y in (GHIA[:, 0], heights))
    for Re, table in zip((100.0, 400.0), GHIA.T[1:], strict=True):
        u = op.predict({"Re": Re})
        gaps.append(np.abs(at_ghias(u)[:, 0] - table).max())
        print(f"Re = {Re:g}: the prediction is within {gaps[-1]:.2g} of Ghia's velocities")
        (line,) = axes.plot(on_line(u)[:, 0], heights, label=f"prediction, Re = {Re:g}")
        axes.plot(table, GHIA[:, 0], "o", color=line.get_color(), mfc="none", label="Ghia et al.")
    axes.legend(frameon=False)
    with replacing(folder / "cavity-profiles.png") as draft:
        figure.savefig(draft, format="png", dpi=150)
    return float(max(gaps))


if __name__ == "__main__":
    main(Path())
