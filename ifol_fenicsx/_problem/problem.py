"""A weak form, its Dirichlet conditions, and what varies."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import ufl
from dolfinx import fem

from ifol_fenicsx._assembly.jax.sparse import SparseMatrix
from ifol_fenicsx._assembly.jax.system import System, map_samples
from ifol_fenicsx._assembly.jax.tied import TiedMatrix
from ifol_fenicsx._forms.interpolation import default_space
from ifol_fenicsx._forms.weak_form import Coefficient
from ifol_fenicsx._problem import checks
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import USER, Batch, Distribution
from ifol_fenicsx._problem.outputs.evaluation import Outputs
from ifol_fenicsx._problem.outputs.kinds import Stated
from ifol_fenicsx._problem.probe import probe
from ifol_fenicsx._problem.states import Update
from ifol_fenicsx._problem.timeline import check_timeline
from ifol_fenicsx._runtime import jit
from ifol_fenicsx._runtime.arguments import check_count
from ifol_fenicsx._runtime.pickling import Unpicklable
from ifol_fenicsx._runtime.pytree import Array, precision
from ifol_fenicsx._runtime.threads import host_lock


class Problem(Unpicklable):
    """A parametric finite element problem: find u with F(u, x; v) = 0 for all v.

    Arrays are flat and in DOLFINx's order, as `Function.x.array` is. Wherever inputs `x` are taken,
    one extra leading axis is a batch, a `fem.Function` may stand for an array, and an unbatched
    input is shared by the batch. Making a problem is collective.

    Args:
        form: A residual (one test function), an energy (none), or `a == L`. With several unknowns
            it is a list of residuals, an energy, or a residual or `a == L` over a
            `ufl.MixedFunctionSpace`.
        unknown: The Function that the form is written in, or a list of them. Arrays are then their
            arrays, one after another. Its present values are the solvers' first guess.
        bcs: Dirichlet conditions.
        inputs: For each name, the Function or Constant that varies and its distribution, a
            callable `draw(rng)`. The object may stand in the form or be the value of a condition.
            Every other coefficient keeps the value that it has now. A state may have None for a
            distribution, and then starts from the value that it has now.
        state: For each input that carries a history, the UFL expression that it becomes after a
            time step, interpolated in its space. All are evaluated before any is assigned. A name
            alone means `{name: unknown}`.
        backend: "jax" for kernels generated from the UFL, "dolfinx" for FFCx kernels, or "auto"
            for the first where the form allows it.
        derived: Named UFL expressions, such as a stress, that the command line writes beside the
            solution.
        geometry: The name of an input, a vector Lagrange Function, that displaces the mesh. The
            form, functionals and derived fields then mean what they would on the moved mesh.
        nullspace: Functions that span the Jacobian's null space, such as the rigid motions of a
            body that nothing holds. A solution's array is orthogonal to theirs.
        mpc: A finalised `dolfinx_mpc.MultiPointConstraint`, such as a periodic one; with several
            unknowns, a list with one or None for each. Results have their slave dofs filled in.
        outputs: Named quantities for `evaluate` and `op.outputs`: UFL functionals, and what
            `maximum`, `at` and `reaction` make. An input may stand in these alone.

    Attributes:
        backend: The back end that was taken.
        form: The form, as given.
        unknown: The unknown, as given.
        bcs: The conditions, as given.
        inputs: The inputs, as given.
        state: The states, as given.
        derived: The named expressions, as given.
        outputs: The outputs, as given.
        geometry: The name of the mesh's displacement, or None.
    """

    _instead_of_pickling = (
        "Make it again where it is needed. To take an operator along, use op.save(path), and then "
        "ifol.load(path, problem)."
    )

    def __init__(
        self,
        form: ufl.Form | ufl.equation.Equation | Sequence[ufl.Form],
        unknown: fem.Function | Sequence[fem.Function],
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        inputs: Mapping[str, tuple[Coefficient, Distribution | None]] | None = None,
        state: str | Mapping[str, Any] | None = None,
        backend: Literal["auto", "jax", "dolfinx"] = "auto",
        derived: Mapping[str, ufl.core.expr.Expr] | None = None,
        geometry: str | None = None,
        nullspace: Sequence[Any] = (),
        mpc: Any = None,
        outputs: Mapping[str, Stated] | None = None,
    ) -> None:
        if backend not in ("auto", "jax", "dolfinx"):
            raise ValueError(f"backend must be 'auto', 'jax' or 'dolfinx', not {backend!r}.")
        inputs = {} if inputs is None else inputs
        given = form, unknown, bcs, inputs, state, backend, geometry
        with host_lock:
            discrete = DiscreteProblem(*given, nullspace, mpc, outputs, derived)
            Outputs.of(discrete)
        self._discrete, self.bcs = discrete, discrete.conditions
        self.backend = "dolfinx" if discrete.kernels is None else "jax"
        self.form: Any = form
        self.unknown: Any = unknown
        self.inputs, self.geometry = dict(inputs), geometry
        self.state: Any = dict(state) if isinstance(state, Mapping) else state
        self.outputs = dict(outputs or {})
        self.derived = dict(derived or {})
        for name, expression in self.derived.items():
            checks.check_expression(expression, discrete.weak.mesh, f"derived[{name!r}]")

    def sample(self, n: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Draw `n` samples of every input, along a leading axis. Collective.

        Sample number i depends on the seed and the input's name only, not on `n`.
        """
        numbers = range(check_count(n, "The number of samples"))
        return self._discrete.draw(numbers, check_count(seed, "seed"), USER)

    def residual(self, u: Any, x: Mapping[str, Any]) -> jax.Array:
        """Assemble the residual, with Dirichlet rows zero. Collective.

        This is a JAX function of `u` and `x` on either back end, to any order of derivative. With
        `mpc`, each slave's row is added to its masters' and is then zero, as in dolfinx_mpc.

        Args:
            u: Values of the unknown, shape ([batch,] dofs). They are used as they are, also on
                the Dirichlet and slave dofs.
            x: The inputs.
        """
        u, batch = self._check_state(u, x)
        dtype = precision()
        batched, shared = batch.split(dtype)
        residual = self._discrete.ranks.run(
            _residuals, self._discrete.system(dtype), u.astype(dtype), batched, shared
        )
        return self._discrete.in_users_order(residual)

    def jacobian(self, u: Any, x: Mapping[str, Any]) -> SparseMatrix | TiedMatrix:
        """Assemble the Jacobian of one sample, with the identity in Dirichlet rows and columns.

        With `mpc`, a slave's row and column are added to its masters' and are then the identity's.

        Returns:
            A sparse JAX pytree with `@`, `.T`, `.shape` and `.todense()`.
        """
        u, batch = self._check_state(u, x)
        if u.ndim > 1 or batch.size is not None:
            raise ValueError("jacobian takes one sample, not a batch. Loop, or use jax.vmap.")
        if self._discrete.ranks.split:
            raise ValueError("jacobian needs the whole mesh on one rank. Make it on MPI.COMM_SELF.")
        dtype = precision()
        system = self._discrete.system(dtype)
        matrix = _jacobian(system, u.astype(dtype), batch.split(dtype)[1])
        return matrix if system.ties is None else TiedMatrix(matrix, system.ties)

    def advance(self, u: Any, x: Mapping[str, Any]) -> dict[str, Any]:
        """Return the inputs of the next time step: `x`, with each state updated. Collective.

        This is a JAX function of `u` and `x`, with which any answer can be rolled out.

        Args:
            u: This step's solution, shape ([batch,] dofs).
            x: This step's inputs.
        """
        states, dtype = self._discrete.require_states("advance"), precision()
        u, batch = self._check_state(u, x)
        traced = any(isinstance(a, jax.core.Tracer) for a in (u, *batch.arrays.values()))
        if traced or not self._discrete.ranks.split:
            new = _advanced(states.update(dtype), u.astype(dtype), *batch.split(dtype))
            return {**x, **self._discrete.states_for_user(new)}
        count = len(u) if u.ndim > 1 else batch.size
        rows = np.broadcast_to(u, (count or 1, u.shape[-1])), batch.pick(range(count or 1))
        found = states.in_rows(*rows).items()
        return {
            **x,
            **{name: jnp.asarray(a[0] if count is None else a[:count]) for name, a in found},
        }

    def evaluate(
        self,
        u: Any,
        x: Mapping[str, Any],
        *,
        schedule: Mapping[str, Any] | None = None,
        history: bool | None = None,
    ) -> dict[str, jax.Array]:
        """Return every output, each of the shape ([batch,] [steps,] ...). Collective.

        This is a JAX function of `u`, `x` and `schedule`.

        Args:
            u: Values of the unknown, shape ([batch,] [steps,] dofs).
            x: The inputs. For a history they are those of its rollout, and each step is evaluated
                with the states that it started from.
            schedule: For a history, the inputs that change in time.
            history: Whether `u` has an axis of time steps. By default, in a time-stepping problem,
                it has one if it has more leading axes than the inputs have.
        """
        discrete, outputs = self._discrete, Outputs.of(self._discrete).required()
        axes = u.shape[:-1] if isinstance(u, np.ndarray | jax.Array) else ()
        flat = u.reshape(math.prod(axes), u.shape[-1]) if len(axes) == 2 else u
        values = discrete.check_unknown(flat, "u")
        axes = axes or values.shape[:-1]
        if history is None and discrete.states is not None and len(axes) == 1 and not schedule:
            history = check_timeline(discrete, x, 1, None).batch.size is None
        if not (history or schedule or len(axes) == 2):
            batch = discrete.check(x)
            _check_lengths(axes, batch)
            return outputs.for_user(outputs(values, batch))
        if not axes or history is False:
            raise ValueError("u must have the shape ([batch,] steps, dofs), if it is a history.")
        timeline = check_timeline(discrete, x, axes[-1], schedule)
        _check_lengths(axes[:-1], timeline.batch)
        return outputs.for_user(outputs.history(values.reshape(*axes, values.shape[-1]), timeline))

    def function(self, u: Any, x: Mapping[str, Any] | None = None) -> Any:
        """Wrap one array of values as a new Function, with its ghosts up to date. Collective.

        Args:
            u: The values of the unknown.
            x: The inputs. If they are given and there is a geometry, the Function is on the moved
                mesh, where it can be drawn, written, evaluated and integrated.

        Returns:
            A Function, or a list of them if the unknown was given as a list.
        """
        discrete, values = self._discrete, self._one_state(u, "function")
        blocks, functions = discrete.blocks, []
        parts = zip(blocks.functions, blocks.places, strict=True) if blocks else None
        for like, places in parts or [(discrete.unknown, slice(None))]:
            functions.append(fem.Function(like.function_space, name=like.name))
            functions[-1].x.array[:] = values[places]
        if x is not None and discrete.geometry:
            sample = self._one_sample(x, "function")
            functions = [discrete.geometry.carry(each, sample) for each in functions]
        return functions[0] if isinstance(self.unknown, fem.Function) else functions

    def derive(
        self,
        expression: ufl.core.expr.Expr | str,
        u: Any,
        x: Mapping[str, Any],
        *,
        space: fem.FunctionSpace | None = None,
    ) -> fem.Function:
        """Interpolate an expression of the unknown and the inputs, for one sample. Collective.

        Args:
            expression: A UFL expression such as a stress or a flux, or a name in `derived`.
            u: The values of the unknown.
            x: The inputs.
            space: Where to interpolate. By default, the discontinuous space that holds the
                unknown's gradient, or the points of a quadrature Function in the expression.

        Returns:
            A new Function. With a geometry it is on the moved mesh.
        """
        if isinstance(expression, str):
            if expression not in self.derived:
                raise ValueError(f"{expression!r} is not among derived: {list(self.derived)}.")
            expression = self.derived[expression]
        mesh = self._discrete.weak.mesh
        checks.check_expression(expression, mesh, "The expression")
        sample, u = self._one_sample(x, "derive"), self._one_state(u, "derive")
        if space is None:
            space = default_space(expression, self._discrete.fields)
        checks.check_space(space, expression, mesh)
        result = fem.Function(space)
        points = space.element.interpolation_points
        compiled = jit.expression(
            self._discrete.weak.adopt(expression, space), points, self._discrete.comm
        )
        with self._discrete.weak.lock:
            self._discrete.weak.assign(sample, u)
            result.interpolate(compiled)
        result.x.scatter_forward()
        geometry = self._discrete.geometry
        return geometry.carry(result, sample) if geometry else result

    def probe(self, points: Any) -> Callable[[Any], jax.Array]:
        """Return the JAX function that gives the unknown's values at some points. Collective.

        Args:
            points: Positions in the mesh, shape (n, dimension) or (n, 3); on a split mesh, the
                same on all ranks. With a geometry they are in the fixed mesh, and move with it.

        Returns:
            A function from values of the unknown, shape (..., dofs), to shape (..., n) for a scalar
            unknown, and otherwise (..., n, components), with the components of all fields in turn.
        """
        return probe(self._discrete, points)

    def integrate(self, J: Any, u: Any, x: Mapping[str, Any]) -> Any:
        """Assemble a functional of the unknown and the inputs. Collective.

        Args:
            J: A UFL functional, or a list of them. With a geometry it is taken on the moved mesh.
            u: Values of the unknown, shape ([batch,] dofs).
            x: The inputs.

        Returns:
            The values, shape ([batch],); for a list of functionals, a list of those.
        """
        if isinstance(J, Sequence):
            return [self.integrate(each, u, x) for each in J]
        discrete, weak = self._discrete, self._discrete.weak
        checks.check_functional(J, weak.mesh)
        batch = discrete.check(x, eager=True)
        if isinstance(u, jax.core.Tracer):
            raise TypeError(
                "integrate is not a JAX function. For the gradient of J, use op.gradient or "
                "ifol.adjoint_gradient."
            )
        u, compiled = np.asarray(self._check_state(u, x)[0]), weak.functional(J)
        values = np.zeros(u.shape[:-1] if batch.size is None else batch.size)
        with weak.lock:
            for number, index in enumerate(np.ndindex(values.shape)):
                weak.assign(batch.sample(number), u[index] if u.ndim > 1 else u)
                values[index] = fem.assemble_scalar(compiled)
        return discrete.ranks.add(values)[()]

    def _one_sample(self, x: Any, caller: str) -> dict[str, np.ndarray]:
        batch = self._discrete.check(x, eager=True)
        if batch.size is not None:
            raise ValueError(f"{caller} takes one sample, not a batch. Pass u[i] and x[name][i].")
        return batch.sample(0)

    def _one_state(self, u: Any, caller: str) -> np.ndarray:
        values = self._discrete.check_unknown(u, "u")
        if values.ndim > 1:
            raise ValueError(f"{caller} takes one sample, not {len(values)}. Pass u[i].")
        return np.asarray(values)

    def _check_state(self, u: Any, x: Any) -> tuple[Array, Batch]:
        batch, u = self._discrete.check(x), self._discrete.check_unknown(u, "u")
        _check_lengths(u.shape[:-1], batch)
        return u, batch


def _check_lengths(axes: tuple[int, ...], batch: Batch) -> None:
    if axes and batch.size not in (None, axes[0]):
        raise ValueError(f"u is a batch of {axes[0]}, but the inputs one of {batch.size}.")


def discretisation(problem: Any) -> DiscreteProblem:
    """Return what is behind a user's Problem, whose mesh must not have moved. Collective."""
    if not isinstance(problem, Problem):
        raise TypeError(f"Expected an ifol_fenicsx.Problem, not {type(problem).__name__}.")
    problem._discrete.weak.refresh()
    return problem._discrete


@jax.jit
def _residuals(system: System, u: Array, batched: Any, shared: Any) -> jax.Array:
    def one(u: Array, x: dict[str, Array]) -> jax.Array:
        rows = system.residual(u, x | shared)
        if system.ties is not None:
            rows = jnp.where(system.boundary.free, system.ties.fold(rows), 0)
        return system.ranks.assembled(rows)

    if u.ndim == 1 and not batched:
        return one(u, {})
    if u.ndim == 1:
        return map_samples(partial(one, u), batched)
    return map_samples(lambda pair: one(*pair), (jnp.asarray(u), batched))


@jax.jit
def _advanced(update: Update, u: Array, batched: Any, shared: Any) -> dict[str, jax.Array]:
    if u.ndim == 1 and not batched:
        return update(u, shared)
    if u.ndim == 1:
        return map_samples(lambda x: update(u, x | shared), batched)
    return map_samples(lambda pair: update(pair[0], pair[1] | shared), (u, batched))


_jacobian = jax.jit(System.jacobian)
