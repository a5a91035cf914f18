"""The trained operator."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.placement import obstacle, require_points
from ifol_fenicsx._operator import accelerate, archive, cautions, pipeline
from ifol_fenicsx._operator.answers import Answers
from ifol_fenicsx._operator.archive import Archive, PathLike
from ifol_fenicsx._operator.basis import DraftGuesser, LatentGuesser, PlacedBasis
from ifol_fenicsx._operator.estimates import estimate_errors
from ifol_fenicsx._operator.expectation import Expectation
from ifol_fenicsx._operator.guesses import Guess, Guesser
from ifol_fenicsx._operator.means import MEAN_RTOL, mean_of_solutions, solve_rtol
from ifol_fenicsx._operator.objective import is_of_outputs
from ifol_fenicsx._operator.outputs import OperatorOutputs
from ifol_fenicsx._operator.pipeline import Pipeline
from ifol_fenicsx._operator.predictor import Predictor
from ifol_fenicsx._operator.report import Report
from ifol_fenicsx._operator.sampler import Goal
from ifol_fenicsx._operator.sobol import Sobol
from ifol_fenicsx._operator.studies import output_gradients, output_mean, output_sobol
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._problem.fingerprint.comparison import Comparison, compare
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.problem import Problem, discretisation
from ifol_fenicsx._problem.timeline import check_timeline
from ifol_fenicsx._runtime.arguments import check_count, check_positive
from ifol_fenicsx._runtime.pickling import Unpicklable
from ifol_fenicsx._runtime.pytree import is_traced, precision
from ifol_fenicsx._runtime.threads import Cache
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.gradient import gradients
from ifol_fenicsx._solvers.solution import Solution

if TYPE_CHECKING:
    from flax import nnx

# The accuracy of a gradient for which none is asked.
_ROUGH_GRADIENT = 1e-2
# Above this many dofs a solve is dear.
_LARGE = 20_000


class Operator(Unpicklable):
    """A learned map from a problem's inputs to its solution. `train` and `load` make one.

    Inputs `x` are as for `Problem`: one sample or a batch. Every method is collective. Which method
    answers a call is decided in `pipeline.py`.

    Attributes:
        problem: The problem, on the mesh that this operator answers on.
    """

    _instead_of_pickling = "Use op.save(path), and then ifol.load(path, problem)."

    def __init__(
        self,
        stored: Archive,
        problem: Problem,
        comparison: Comparison | None = None,
        ansatz: Ansatz | None = None,
    ) -> None:
        self.problem: Problem = problem
        self._discrete = discrete = discretisation(problem)
        self._archive = replace(stored, run=None, run_arrays={})
        self._comparison = comparison or Comparison(stored.signature, discrete)
        self._large = discrete.ranks.split or len(discrete.guess) > _LARGE
        self._ansatz, self._checkpointed, self._made = ansatz, False, Cache()
        self._answers = Answers(discrete, self._guesser)

    @property
    def report(self) -> Report:
        """How training ended, with the route that `predict` takes here."""
        stored, notes = self._archive.report, []
        if stored.errors and not self._comparison.exact:
            notes.append("The errors and times are those of the training mesh and equations.")
        if not stored.unseen:
            notes.append("There were too few samples to hold some out, so new ones may be worse.")
        chosen = self._pipeline("predict")
        route = chosen.describe(self._answers.corrector(chosen).name)
        return replace(stored, route=route, notes=notes)

    def draft(self, x: Mapping[str, Any]) -> jax.Array:
        """Answer with no finite element work, shape ([batch,] dofs). Dirichlet values are exact.

        This is a plain JAX function of `x`, on any device, in the precision of JAX's x64 setting.
        On another mesh it keeps the discretisation error of the mesh that it was trained on.

        Raises:
            ValueError: If the operator has no draft.
        """
        batch = self._discrete.check(x)
        guess = self._answers(self._pipeline("draft"), batch)
        return self._deliver(Guess(guess.u), batch)

    def predict(
        self, x: Mapping[str, Any], *, project: bool = True, rtol: float | None = None
    ) -> jax.Array:
        """Predict the solution, shape ([batch,] dofs). Dirichlet values are exact.

        This is a JAX function of `x`, in the precision of JAX's x64 setting. It takes the quickest
        route that training measured to be within 0.1%, which `report.route` names. A sample for
        which that is in doubt goes on to the corrector.

        Args:
            x: The inputs.
            project: False gives iFOL's latent steps on the residual, and nothing after them. That
                is pure JAX wherever the generated kernels take the form.
            rtol: If given, the result is `solve`'s, and derivatives are those of the discrete
                solution. Under a JAX transformation a sample that fails is NaN, with a warning.
        """
        batch = self._discrete.check(x)
        if rtol is not None and not is_traced(batch.arrays):
            return jnp.asarray(self.solve(x, rtol=rtol).u)
        route = self._pipeline("predict" if project or rtol is not None else "steps", rtol)
        return self._deliver(self._answers(route, batch), batch)

    def solve(
        self,
        x: Mapping[str, Any],
        *,
        rtol: float = 1e-8,
        guess: Any = None,
        throw: bool = True,
        progress: bool = True,
    ) -> Solution:
        """Solve until the estimated relative error is under `rtol`, in float64.

        The corrector does the work, from a learned guess where that helps. A sample that it cannot
        solve goes to the reference solver, and `Solution.fallback` says so.

        Args:
            x: The inputs.
            rtol: The error allowed against the discrete solution, in the worst field.
            guess: A first guess, shape ([batch,] dofs).
            throw: Whether a sample that cannot be solved raises, after the others are finished.
            progress: Whether a batch that takes more than a few seconds shows a progress bar.

        Raises:
            SolveError: If a sample cannot be solved. It carries the `Solution`.
        """
        return self._corrector(rtol, progress).solve(x, guess, throw)

    def estimate(self, x: Mapping[str, Any], *, draft: bool = False) -> np.ndarray:
        """Estimate each sample's relative error, shape ([batch],), with no reference solve.

        The error is that of the worst field, less its constant offset. For latent steps and the
        draft it comes from the error indicator, whose cost no mesh changes. Otherwise, and for
        inputs unlike those of training, it is the distance that a loose solve moves the answer. It
        is infinite if the answer is not finite, or that solve fails.

        Args:
            x: The inputs.
            draft: Whether the error is that of `draft(x)`. Otherwise it is that of `predict(x)`.
        """
        batch = self._discrete.check(x, eager=True)
        route = self._pipeline("draft" if draft else "predict")
        indicator = (
            self._comparison.exact and "latent" in self._guessers and self._basis.has_encoder
        )
        return estimate_errors(self._answers, route, batch, self._basis if indicator else None)

    def rollout(
        self,
        x: Mapping[str, Any],
        steps: int,
        *,
        rtol: float | None = None,
        schedule: Mapping[str, Any] | None = None,
        states: bool = False,
        project: bool = True,
    ) -> Any:
        """Step through time, and return solutions 1 to `steps`, shape ([batch,] steps, dofs).

        This is a JAX function of `x` and `schedule`. It stays in the latent space where training
        measured that to be within 1% over a whole history. Otherwise, and for a history in doubt,
        each step is solved.

        Args:
            x: The inputs, the initial states among them. One with no distribution may be left out.
            steps: The number of time steps.
            rtol: If given, each step is corrected to this relative error, which stops drift.
            schedule: Inputs that change in time, each of shape ([batch,] steps, ...).
            states: Whether to return a pair: the solutions, and a dict of each state's values
                after each step.
            project: False gives latent steps alone at every time step, with no corrector.
        """
        problem = self._discrete
        timeline = check_timeline(problem, x, steps, schedule)
        route = self._pipeline("rollout" if project or rtol is not None else "steps", rtol)
        if route.corrects == "all" and not is_traced(timeline.batch.arrays):
            # The states are then updated in float64.
            corrector = self._answers.corrector(route)
            found = corrector.rollout(x, steps, schedule, rtol is not None, bool(states))
            u = cautions.checked(
                problem, Guess(jnp.asarray(found.u), corrected=True), timeline.batch
            )
            return (u, {n: jnp.asarray(a) for n, a in found.states.items()}) if states else u
        guess = self._answers.history(route, timeline)
        u = self._deliver(guess, timeline.batch)
        return (u, self._answers.states(timeline, guess.u)) if states else u

    def outputs(
        self,
        x: Mapping[str, Any],
        *,
        draft: bool = False,
        rtol: float | None = None,
        steps: int | None = None,
        schedule: Mapping[str, Any] | None = None,
    ) -> dict[str, jax.Array]:
        """Return the problem's outputs for `predict`, each of the shape ([batch,] [steps,] ...).

        This is a JAX function of `x` and `schedule`.

        Args:
            x: The inputs.
            draft: Whether they are those of the draft instead.
            rtol: If given, they are those of a solve to this relative error in the field.
            steps: If given, they are those of each of so many steps of a rollout.
            schedule: The rollout's inputs that change in time.

        Raises:
            ValueError: For a draft's reaction on another mesh than that of training.
        """
        return self._outputs(x, bool(draft), rtol, steps, schedule)

    def gradient(self, J: Any, x: Mapping[str, Any], *, rtol: float | None = None) -> Any:
        """Differentiate a functional of the solution in every input.

        Args:
            J: A UFL functional of the unknown and the inputs, or a list of them, which share one
                solve. Or an output's name, a JAX function of one sample's dict of outputs, or a
                list of those.
            x: The inputs.
            rtol: The relative error allowed in the gradient; by default about 1%.

        Returns:
            What `adjoint_gradient` does: `{name: dJ/dx[name]}`, or a list of those.
        """
        rtol = _ROUGH_GRADIENT if rtol is None else rtol
        if is_of_outputs(J):
            return output_gradients(self, J, x, check_positive(rtol, "rtol"))
        return gradients(self._corrector(rtol), J, x)

    def expectation(
        self,
        J: Any = None,
        *,
        rtol: float | None = None,
        minutes: float | None = None,
        seed: int = 0,
        comm: MPI.Comm = MPI.COMM_WORLD,
        progress: bool = True,
        steps: int | None = None,
    ) -> Expectation:
        """Estimate a mean over the problem's distributions, by multifidelity Monte Carlo.

        Many drafts give the mean, and a few solves take their bias out. The result is unbiased
        however poor the draft is, and with no draft it is plain Monte Carlo.

        Args:
            J: A UFL functional of the unknown and the inputs, a list of them, or None for the
                unknown itself. Or an output's name, a JAX function of one sample's dict of outputs,
                or a list of those. The mean of `lambda y: y["peak"] > 2e8` is a probability.
            rtol: The standard error to reach, relative to the mean. For the unknown, both are
                norms, in the worst field. The default is 0.001, and 0.05 for a probability.
            minutes: The longest that it may take.
            seed: Sets the samples, which are not those of training or of `problem.sample`.
            comm: The ranks that call this together. If each holds the whole of the same problem,
                they share out the samples.
            progress: Whether to show a progress bar if it takes more than a few seconds.
            steps: If given, the outputs are those of a rollout, with a leading axis of so many.

        Raises:
            SolveError: If a sample cannot be solved, as leaving it out would bias the mean.
        """
        if is_of_outputs(J):
            return output_mean(
                self, J, rtol, minutes, check_count(seed, "seed"), comm, progress, steps
            )
        if steps is not None:
            raise ValueError("steps= needs J in terms of the outputs, as a name or a function.")
        rtol = check_positive(MEAN_RTOL if rtol is None else rtol, "rtol")
        goal = Goal.of(rtol, minutes, progress)
        route = self._corrector(solve_rtol(rtol), progress=False)
        with jax.enable_x64(False):
            names = ["draft"] if "draft" in self._guessers else []
            if names and self._pipeline("predict").corrects == "doubtful":
                names.append("latent")
        guesses = [lambda batch, name=name: self._guesser(name)(batch).u for name in names]
        return mean_of_solutions(route, guesses, J, check_count(seed, "seed"), comm, goal)

    def sobol(
        self,
        J: Any,
        *,
        atol: float = 0.01,
        minutes: float | None = None,
        seed: int = 0,
        progress: bool = True,
        steps: int | None = None,
    ) -> Sobol:
        """Estimate which inputs make J vary: their first-order and total Sobol indices.

        Args:
            J: An output's name, or a JAX function of one sample's dict of outputs, of one entry.
            atol: The standard error to reach in every index.
            minutes: The longest that it may take.
            seed: Sets the samples.
            progress: Whether to show a progress bar if it takes more than a few seconds.
            steps: If given, the outputs are those of a rollout, with a leading axis of so many.

        Returns:
            A record with `first`, `total` and `standard_error`, each a dict by input.
        """
        goal = Goal.of(check_positive(atol, "atol"), minutes, progress)
        return output_sobol(self, J, goal, check_count(seed, "seed"), steps)

    def accelerate[T](self, solver: T, x: Mapping[str, Any] | None = None) -> T:
        """Give a DOLFINx solver the prediction as first guess, and the learned coarse space.

        The solver's PETSc options keep working: its preconditioner becomes the smoother. Call this
        again whenever the inputs have changed.

        Args:
            solver: A `NonlinearProblem` or `LinearProblem` for the same equations.
            x: One sample. By default, the values that the problem's input objects hold now.

        Returns:
            The solver, whose unknown now holds the prediction.
        """
        if self._discrete.blocks or self._discrete.geometry:
            raise ValueError(
                "accelerate does not support blocks or geometry=. Use op.solve, or write "
                "op.predict's values to your solver's unknowns as their first guess."
            )
        batch = self._discrete.check(self._discrete.targets if x is None else x, eager=True)
        if batch.size is not None:
            raise ValueError("accelerate takes one sample, not a batch.")
        accelerate.check_solver(self._discrete, solver)
        sample, u = batch.sample(0), self._answers(self._pipeline("predict"), batch).u
        guesser = self._guesser("draft" if "draft" in self._guessers else "network")
        given = sample, np.asarray(u, np.float64), lambda: guesser.coarse_space(sample)
        accelerate.attach(self._discrete, solver, *given)
        return solver

    def on(self, problem: Problem) -> "Operator":
        """Return the operator for the same physics on another mesh. Nothing is trained."""
        stored = self._archive
        if stored.partial:
            whole = Draft.joined(self._discrete.comm.allgather(stored.draft))
            stored = replace(stored, draft=whole, partial=False)
        return place(stored, problem, "The operator")

    def save(self, path: PathLike) -> None:
        """Write the operator to one file. An earlier file stays whole until this one is."""
        archive.write(path, self._archive, self._discrete.comm)

    def __repr__(self) -> str:
        ends = f"from {list(self.problem.inputs)} to {self._discrete.unknown.name!r}"
        return f"<Operator {ends}: {self._archive.report.summary}>"

    def _pipeline(self, call: pipeline.Call, rtol: float | None = None) -> Pipeline:
        guesses, float64 = frozenset(self._guessers), precision() == np.float64
        setting = pipeline.Setting(guesses, self._comparison.exact, self._large, float64)
        rtol = None if rtol is None else check_positive(rtol, "rtol")
        return pipeline.choose(call, self._archive.strategy, setting, rtol)

    @cached_property
    def _outputs(self) -> OperatorOutputs:
        basis = self._basis if "draft" in self._guessers else None
        return OperatorOutputs(self._answers, self._pipeline, basis, self._comparison.exact)

    @cached_property
    def _guessers(self) -> dict[str, Callable[[], Guesser]]:
        """What makes each guess that this operator has on this mesh."""
        stored, makers = self._archive, dict[str, Callable[[], Guesser]]()
        if stored.draft is not None:
            makers["draft"] = lambda: DraftGuesser(self._basis)
            makers["latent"] = lambda: LatentGuesser(self._basis)
        if (learned := stored.learned) is not None and not obstacle(self._discrete):
            makers["network"] = lambda: Predictor(learned, self._discrete, self._ansatz)
        return makers

    def _guesser(self, name: str) -> Guesser:
        if name not in self._guessers:
            raise ValueError(
                "This operator has no draft: it is from an earlier release, or was trained with "
                "another preset. To get one, train anew with the default preset."
            )
        return self._made.made(name, self._guessers[name])

    @property
    def _basis(self) -> PlacedBasis:
        draft, same_mesh = self._archive.draft, self._comparison.same_mesh
        assert draft is not None
        return self._made.made(PlacedBasis, lambda: PlacedBasis(draft, self._discrete, same_mesh))

    def _corrector(self, rtol: float, progress: bool = True) -> Corrector:
        return self._answers.corrector(self._pipeline("solve", rtol), progress)

    def _deliver(self, guess: Guess, batch: Batch) -> jax.Array:
        """Warn of what is wrong with an answer, and put it in the user's order."""
        usual = self._archive.report.worst.get("latent steps", 0.0)
        return self._discrete.in_users_order(cautions.checked(self._discrete, guess, batch, usual))

    def _amend(self, report: Report) -> None:
        self._archive = replace(self._archive, report=report)


def load(path: PathLike, problem: Problem, *, network: "nnx.Module | None" = None) -> Operator:
    """Read an operator file, running no code from it. Collective.

    Args:
        path: A file from `Operator.save`, or a checkpoint.
        problem: The problem that it was trained for, on any mesh of the domain. A changed form,
            fixed coefficient or domain gives a warning.
        network: The user's own network, if it was trained with one. Only its structure is used.

    Raises:
        ValueError: If the file is damaged, from a newer format, or for another problem.
    """
    return place(archive.read(path, network, discretisation(problem).comm), problem, str(path))


def place(stored: Archive, problem: Problem, source: str) -> Operator:
    """Return a stored operator on a problem, after checking that it is meant for it."""
    discrete = discretisation(problem)
    if stored.draft is None:
        require_points(discrete)
    return Operator(stored, problem, compare(stored.signature, discrete, source))
