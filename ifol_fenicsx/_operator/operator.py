"""The trained operator."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._networks.field import inference
from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.placement import obstacle, require_points
from ifol_fenicsx._operator import accelerate, archive
from ifol_fenicsx._operator.archive import Archive, PathLike
from ifol_fenicsx._operator.drafter import Drafter
from ifol_fenicsx._operator.expectation import Expectation
from ifol_fenicsx._operator.means import MEAN_RTOL, mean_of_solutions, solve_rtol
from ifol_fenicsx._operator.objective import is_of_outputs
from ifol_fenicsx._operator.outputs import OperatorOutputs
from ifol_fenicsx._operator.predictor import Predictor, is_traced
from ifol_fenicsx._operator.report import Report
from ifol_fenicsx._operator.sampler import Goal
from ifol_fenicsx._operator.sobol import Sobol
from ifol_fenicsx._operator.studies import output_gradients, output_mean, output_sobol
from ifol_fenicsx._problem.fingerprint.comparison import compare
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.problem import Problem, discretisation
from ifol_fenicsx._problem.timeline import check_timeline
from ifol_fenicsx._runtime.arguments import check_count, check_positive
from ifol_fenicsx._runtime.pickling import Unpicklable
from ifol_fenicsx._runtime.pytree import precision
from ifol_fenicsx._solvers import implicit
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.gradient import gradients
from ifol_fenicsx._solvers.reference.equations import Equations
from ifol_fenicsx._solvers.solution import Solution, bad_inputs
from ifol_fenicsx._solvers.stepping import TimeLoop, repeat, split_rows

if TYPE_CHECKING:
    from flax import nnx

# The accuracy of a gradient for which none is asked, and of the solve behind an error estimate.
_ROUGH_GRADIENT = 1e-2
_ESTIMATE = 1e-4
# With x64 the engine goes this far, so that finite differences agree with derivatives.
_FLOAT64_RTOL = 1e-8
# A draft that would have more entries on a mesh is not worth its memory as a first guess.
_DRAFT_ENTRIES = 2**25


class Operator(Unpicklable):
    """A learned map from a problem's inputs to its solution. `train` and `load` make one.

    Inputs `x` are as for `Problem`: one sample or a batch. Every method is collective.

    Attributes:
        problem: The problem, on the mesh that this operator answers on.
        report: How training ended.
    """

    _instead_of_pickling = "Use op.save(path), and then ifol.load(path, problem)."

    def __init__(self, stored: Archive, problem: Problem, ansatz: Ansatz | None = None) -> None:
        self.problem: Problem = problem
        self._discrete = discretisation(problem)
        self.report: Report = stored.report
        self._archive = replace(stored, run=None, run_arrays={})
        self._checkpointed = False
        self._ansatz, self._strategy = ansatz, stored.strategy
        self._solvers: dict[Any, implicit.Function] = {}

    def draft(self, x: Mapping[str, Any]) -> jax.Array:
        """Answer with no finite element work, shape ([batch,] dofs). Dirichlet values are exact.

        This is a plain JAX function of `x`, on any device, in the precision of JAX's x64 setting.
        On another mesh it keeps the discretisation error of the mesh that it was trained on.

        Raises:
            ValueError: If the operator has no draft, or the mesh is split over ranks.
        """
        batch = self._discrete.check(x)
        return self._checked(self._drafter(batch), batch, solved=False)

    def predict(
        self, x: Mapping[str, Any], *, project: bool = True, rtol: float | None = None
    ) -> jax.Array:
        """Predict the solution, shape ([batch,] dofs). Dirichlet values are exact.

        This is a JAX function of `x`, in the precision of JAX's x64 setting. It takes the route
        that `report.route` names: a few Newton steps in the engine, whose derivatives are those of
        the discrete solution, or the iFOL network and its projection.

        Args:
            x: The inputs.
            project: False gives the paper's inference: the iFOL network's latent steps, and nothing
                after them.
            rtol: If given, the result is `solve`'s, and derivatives are those of the discrete
                solution. Under a JAX transformation a sample that fails is NaN, with a warning.
        """
        batch = self._discrete.check(x)
        if rtol is None:
            return self._checked(self._predict(batch, bool(project)), batch)
        if is_traced(batch.arrays):
            return implicit.over(*self._solver(rtol, None, batch))
        return jnp.asarray(self.solve(x, rtol=rtol).u)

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

        The ensemble engine does the work, starting from the draft where that helps. A sample that
        it cannot solve goes to the reference solver, and `Solution.fallback` says so. On a mesh
        that is split over ranks, or too large for the engine, PETSc starts from the iFOL network.

        Args:
            x: The inputs.
            rtol: The error allowed against the discrete solution, in the worst field.
            guess: A first guess, shape ([batch,] dofs).
            throw: Whether a sample that cannot be solved raises, after the others are finished.
            progress: Whether a batch that takes more than a few seconds shows a progress bar.

        Raises:
            SolveError: If a sample cannot be solved. It carries the `Solution`.
        """
        return self._corrector(rtol, None, progress).solve(x, guess, throw)

    def estimate(self, x: Mapping[str, Any]) -> np.ndarray:
        """Estimate the relative error of `predict(x)`, shape ([batch],), with no reference solve.

        The estimate is the distance that a loose solve moves the prediction. It is infinite if the
        prediction is not finite, or the solve fails.
        """
        batch, equations = self._discrete.check(x, eager=True), Equations.of(self._discrete)
        u = np.array(self._predict(batch, True), np.float64)
        rows = np.atleast_2d(u)
        usable = np.array([equations.finite(row) for row in rows], bool)
        rows[~usable] = 0.0
        solved = np.atleast_2d(self._corrector(_ESTIMATE).solve(x, u, throw=False).u)
        errors = equations.norms.errors(rows, solved, centred=False).max(axis=1)
        errors = np.where(usable & ~np.isnan(errors), errors, np.inf)
        return errors[0] if batch.size is None else errors

    def rollout(
        self,
        x: Mapping[str, Any],
        steps: int,
        *,
        rtol: float | None = None,
        schedule: Mapping[str, Any] | None = None,
        states: bool = False,
    ) -> Any:
        """Step through time, and return solutions 1 to `steps`, shape ([batch,] steps, dofs).

        This is a JAX function of `x` and `schedule`. Without `rtol`, each step is `predict`.

        Args:
            x: The inputs, the initial states among them. One with no distribution may be left out.
            steps: The number of time steps.
            rtol: If given, each step is corrected to this relative error, which stops drift.
            schedule: Inputs that change in time, each of shape ([batch,] steps, ...).
            states: Whether to return a pair: the solutions, and a dict of each state's values
                after each step.
        """
        problem = self._discrete
        timeline = check_timeline(problem, x, steps, schedule)
        batch, strict, updates = timeline.batch, rtol is not None, problem.require_states("This")
        plan = TimeLoop(timeline.scheduled, timeline.steps, bool(states))
        on_host = problem.ranks.split and not updates.plain
        rtol = self._accuracy[0] if rtol is None else rtol
        if not (strict or on_host or self._by_engine(batch)):

            def loop(predictor: Predictor) -> implicit.Function:
                given = predictor.arrays(precision()), updates.update(precision()), plan
                return partial(inference.rollout, predictor.learned.model, *given)

            rows = self._checked(self._by_network(batch, loop), batch)
        elif is_traced(batch.arrays):
            update = updates.update(precision())
            route, _, step = self._solver(rtol, None, batch)
            guess = jnp.full(0 if problem.state else len(problem.guess), jnp.nan, precision())
            rows = implicit.over(route, batch, partial(repeat, step, update, plan, guess))
        else:
            found = self._corrector(rtol).rollout(x, steps, schedule, strict, plan.states)
            u = self._checked(jnp.asarray(found.u), batch)
            return (u, {n: jnp.asarray(a) for n, a in found.states.items()}) if states else u
        return split_rows(problem, rows) if states else rows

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
        rtol, problem = check_positive(MEAN_RTOL if rtol is None else rtol, "rtol"), self._discrete
        goal = Goal.of(rtol, minutes, progress)
        has_draft = self._archive.draft is not None and not problem.ranks.split
        route = self._corrector(solve_rtol(rtol), progress=False)
        guesses = [self._drafter] if has_draft else []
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
        accelerate.attach(self._predictor, solver, batch.sample(0))
        return solver

    def on(self, problem: Problem) -> "Operator":
        """Return the operator for the same physics on another mesh. Nothing is trained."""
        return place(self._archive, problem, "The operator")

    def save(self, path: PathLike) -> None:
        """Write the operator to one file. An earlier file stays whole until this one is."""
        archive.write(path, self._archive, self._discrete.comm)

    def __repr__(self) -> str:
        ends = f"from {list(self.problem.inputs)} to {self._discrete.unknown.name!r}"
        return f"<Operator {ends}: {self.report.summary}>"

    @cached_property
    def _outputs(self) -> OperatorOutputs:
        return OperatorOutputs(self)

    @cached_property
    def _predictor(self) -> Predictor:
        if self._archive.learned is None:
            require_points(self._discrete)
            raise ValueError("This operator has no iFOL network. Train again on this problem.")
        return Predictor(self._archive.learned, self._discrete, self._ansatz)

    @cached_property
    def _drafter(self) -> Drafter:
        if self._archive.draft is None:
            raise ValueError(
                "This operator has no draft: it is from an earlier release, or was trained with a "
                "preset, in several JAX processes, or on a mesh that the engine does not take. To "
                "get one, train anew with the default preset, on a mesh that is whole on its rank."
            )
        if self._discrete.ranks.split:
            raise ValueError(
                "A draft needs the whole mesh on one rank. Make the mesh on MPI.COMM_SELF, or use "
                "op.predict."
            )
        return Drafter(self._archive.draft, self._discrete)

    @property
    def _has_network(self) -> bool:
        return self._archive.learned is not None and not obstacle(self._discrete)

    @property
    def _starts_from_draft(self) -> bool:
        draft = self._archive.draft
        if draft is None or not self._strategy.from_draft or self._discrete.ranks.split:
            return False
        return len(draft.output.vectors) * len(self._discrete.guess) <= _DRAFT_ENTRIES

    @property
    def _accuracy(self) -> tuple[float, float | None]:
        """The `rtol` and the `trust` of a prediction by the engine."""
        if precision() == np.float64:
            return _FLOAT64_RTOL, None
        return self._strategy.rtol, self._strategy.trust

    def _by_engine(self, batch: Batch) -> bool:
        """Return whether a prediction is made by the solvers, and not by the network."""
        if not self._has_network:
            return True
        wanted = self._strategy.engine and jax.default_backend() == "cpu"
        return wanted and not self._discrete.ranks.split

    def _predict(self, batch: Batch, project: bool) -> jax.Array:
        if not (project and self._by_engine(batch)):
            return self._by_network(batch, lambda predictor: predictor.function(project))
        if is_traced(batch.arrays):
            return implicit.over(*self._solver(*self._accuracy, batch))
        route = self._corrector(*self._accuracy)
        found = route.solve_checked(batch, None, bad_inputs(route.equations, batch))
        found.u[~found.converged] = np.nan
        u = found.u.astype(precision(), copy=False)
        with jax.ensure_compile_time_eval():
            return jax.device_put(u[0] if batch.size is None else u)

    def _by_network(self, batch: Batch, make: Callable[[Predictor], implicit.Function]) -> Any:
        dtype = precision()
        with jax.enable_x64(dtype == np.float64 or self._strategy.float64):
            u = self._predictor.over(batch, make(self._predictor))
            return u if u.dtype == dtype else u.astype(dtype)

    def _corrector(
        self, rtol: float, trust: float | None = None, progress: bool = True
    ) -> Corrector:
        def start(batch: Batch) -> np.ndarray:
            if self._discrete.ranks.split and self._has_network:
                return self._predictor.start(batch)
            return self._drafter.start(batch) if self._starts_from_draft else np.array([np.nan])

        return Corrector(
            self._discrete, "ensemble", StoppingRule(rtol, trust), start=start, progress=progress
        )

    def _solver(
        self, rtol: float, trust: float | None, batch: Batch
    ) -> tuple[Corrector, Batch, implicit.Function]:
        """Return the arguments of `implicit.over`. Each accuracy is traced once."""
        route = Corrector(self._discrete, "ensemble", StoppingRule(rtol, trust), progress=False)
        key = route.rtol, trust, precision()
        if key not in self._solvers:
            # Set up now, since a callback should not compile, and would see traced inputs' values.
            start: implicit.Function | None = None
            route.engine(batch)
            if self._discrete.ranks.split and self._has_network:
                start = self._predictor.function(True)
            elif self._starts_from_draft:
                start = self._drafter.traced_start
            self._solvers[key] = jax.jit(partial(implicit.solution, route, start))
        return route, batch, self._solvers[key]

    def _checked(self, u: jax.Array, batch: Batch, solved: bool = True) -> jax.Array:
        """Warn of answers that are NaN, as those for a mesh with an inverted cell are made."""
        geometry = None if is_traced(batch.arrays) else self._discrete.geometry
        if faults := geometry.faults(batch) if geometry else {}:
            first, *others = faults
            more = f", as is that for {len(others)} more" * bool(others)
            message = f"The answer for sample {first} is NaN{more}: {faults[first]}."
            warnings.warn(message, stacklevel=3)
            return u.at[... if batch.size is None else np.array(list(faults))].set(np.nan)
        if solved and not is_traced(u) and not np.isfinite(u).all():
            warnings.warn(
                "A prediction is NaN, as no solution was found for its inputs. op.solve tries "
                "every solver on such a sample, and says why if they all fail.",
                stacklevel=3,
            )
        return u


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
    compare(stored.signature, discrete, source)
    return Operator(stored, problem)
