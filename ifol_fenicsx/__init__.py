"""Neural operators trained from UFL weak forms."""

import typing as _typing

from ifol_fenicsx._runtime import imports as _imports

with _imports.without_collection():
    # This loads MPI and DOLFINx, in that order.
    from ifol_fenicsx._runtime import environment as _environment  # noqa: F401

    # isort: split
    from ifol_fenicsx._io.fields import write_fields
    from ifol_fenicsx._io.meshes import Domain, read_mesh
    from ifol_fenicsx._io.pictures import plot_comparison, plot_fields
    from ifol_fenicsx._operator.expectation import Expectation
    from ifol_fenicsx._operator.operator import Operator, load
    from ifol_fenicsx._problem.distributions import (
        fourier,
        gaussian_field,
        normal,
        samples,
        uniform,
        voronoi,
    )
    from ifol_fenicsx._problem.images import images
    from ifol_fenicsx._problem.outputs.kinds import at, maximum, reaction
    from ifol_fenicsx._problem.problem import Problem
    from ifol_fenicsx._problem.problem_file import problem_file
    from ifol_fenicsx._runtime import job as _job
    from ifol_fenicsx._solvers.morph import Morph
    from ifol_fenicsx._solvers.solution import Solution, SolveError
    from ifol_fenicsx._solvers.solve import adjoint_gradient, rollout, solve

# These two need Flax and Optax, which take half a second to load.
if _typing.TYPE_CHECKING:
    from ifol_fenicsx._networks.field.siren import Siren
    from ifol_fenicsx._training.train import train
else:
    __getattr__, __dir__ = _imports.lazily(
        globals(), Siren="_networks.field.siren", train="_training.train"
    )

__version__ = "0.2.0"

__all__ = [
    "Domain",
    "Expectation",
    "Morph",
    "Operator",
    "Problem",
    "Siren",
    "Solution",
    "SolveError",
    "adjoint_gradient",
    "at",
    "fourier",
    "gaussian_field",
    "images",
    "load",
    "maximum",
    "normal",
    "plot_comparison",
    "plot_fields",
    "problem_file",
    "reaction",
    "read_mesh",
    "rollout",
    "samples",
    "solve",
    "train",
    "uniform",
    "voronoi",
    "write_fields",
]

_job.join()
