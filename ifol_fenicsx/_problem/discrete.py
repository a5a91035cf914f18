"""The discretisation behind a `Problem`, which is all that solvers and networks know of it."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from dolfinx import fem

from ifol_fenicsx._assembly.ffcx import compile_assembler
from ifol_fenicsx._assembly.jax.generate import generate
from ifol_fenicsx._assembly.jax.kernels import Kernel
from ifol_fenicsx._assembly.jax.system import System
from ifol_fenicsx._forms.boundary import read_boundary
from ifol_fenicsx._forms.fields import split_fields
from ifol_fenicsx._forms.orientation import require_orientation
from ifol_fenicsx._forms.ties import read_ties
from ifol_fenicsx._forms.translate import UnsupportedFormError
from ifol_fenicsx._forms.weak_form import WeakForm
from ifol_fenicsx._problem import checks
from ifol_fenicsx._problem.arrays import check_array
from ifol_fenicsx._problem.constraints import Constraints
from ifol_fenicsx._problem.geometry import Geometry
from ifol_fenicsx._problem.inputs import Batch, Input, check_inputs, draw_samples
from ifol_fenicsx._problem.mpc_space import tested_on, twin_space
from ifol_fenicsx._problem.norms import Norms
from ifol_fenicsx._problem.outputs.kinds import coefficients_in, read_outputs
from ifol_fenicsx._problem.statement import restate
from ifol_fenicsx._problem.states import States, coefficients_of, read_updates, with_present_values
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.pytree import Array, to_device
from ifol_fenicsx._runtime.ranks import Ranks, counted_once
from ifol_fenicsx._runtime.threads import Cache

_log = logging.getLogger("ifol_fenicsx")


class DiscreteProblem:
    """One form in one unknown on one mesh. Its arguments are those of `Problem`. Collective.

    Attributes:
        form: The residual or energy, on the user's objects.
        unknown: The Function that it is written in. For blocks it is one that holds them all.
        blocks: The user's unknowns, if there are several.
        written: The integrals as the user wrote them.
        conditions: The user's Dirichlet conditions.
        bcs: Conditions on the same dofs, in the space of `unknown`.
        geometry: The input that displaces the mesh, if one does.
        targets: The user's Function or Constant for each input.
        weak: The residual, on private copies of those objects.
        inputs: Each input's copy, with its distribution.
        states: The inputs that each time step updates, or None.
        state: The one among them that holds the previous solution, or None.
        fields: The leaves of the unknown's element.
        boundary: The Dirichlet dofs and their values.
        guess: The unknown's values when the problem was made.
        ranks: How the dofs are split over MPI ranks.
        norms: The norm of each field, and relative errors.
        constrained: Whether a null space or a multi-point constraint restricts the unknown.
        constraints: Those two, as a change of the unknown.
        outputs: The user's outputs, as stated. `Outputs.of` evaluates them.
        generates: Whether kernels are generated wherever they take an expression.
        kernels: The residual's scalar programs, or None if only FFCx is to compile the form.
    """

    def __init__(
        self,
        form: Any,
        unknown: Any,
        bcs: Any,
        inputs: Mapping[str, Any],
        state: Any,
        backend: str,
        geometry: str | None = None,
        nullspace: Any = None,
        mpc: Any = None,
        outputs: Any = None,
        derived: Any = None,
    ) -> None:
        if twin := twin_space(unknown, mpc):
            form = tested_on(twin, form)
        form, unknown, self.blocks, self.written = restate(form, unknown)
        unknowns = self.blocks.functions if self.blocks else [unknown]
        residual = checks.residual_of(form, unknown)
        V = unknown.function_space
        self.form, self.unknown, self.comm = form, unknown, V.mesh.comm
        with together(self.comm):
            self.conditions = self.bcs = bcs = checks.check_conditions(bcs, unknowns, twin)
            updates = read_updates(state, inputs, unknown)
            inputs = with_present_values(inputs, updates)
            self.outputs = read_outputs({} if outputs is None else outputs, derived or {}, V.mesh)
            in_outputs = coefficients_in(self.outputs)
            elsewhere = coefficients_of(updates) + in_outputs
            given = inputs, residual, unknowns, bcs, geometry, list(updates), elsewhere
            self.targets = targets = checks.check_targets(*given)
        self.geometry = None if geometry is None else Geometry(geometry, targets[geometry], V.mesh)
        checks.check_linear_in_test(residual)
        require_orientation(residual, V.mesh)
        self.weak = WeakForm(residual, unknown, targets, bcs, self.blocks, geometry)
        with together(self.comm):
            checks.check_fixed(self.weak, elsewhere)
        self.weak.freeze(in_outputs)
        self.states = States(self.weak, updates, backend) if updates else None
        self.state = self.states.previous if self.states else None
        self.guess = self.weak.u.x.array.copy()
        self.inputs = {n: Input(n, c, inputs[n][1]) for n, c in self.weak.inputs.items()}
        checks.check_boxes(self.inputs.values(), V.mesh)
        self.fields = split_fields(V)
        if self.blocks is None:
            self.boundary = read_boundary(V, bcs, targets)
        else:
            self.boundary = read_boundary(V, list(map(self.blocks.condition, bcs)), targets)
            dirichlet = np.flatnonzero(~self.boundary.free).astype(np.int32)
            self.bcs = (fem.dirichletbc(fem.Function(V), dirichlet),)
        self.ranks = Ranks(V)
        self.norms = Norms(self.fields, self.ranks, len(self.guess))
        places = self.blocks.places if self.blocks else [np.arange(len(self.guess))]
        ties = read_ties(mpc, [each.function_space for each in unknowns], places, self.ranks)
        vectors = self._null_vectors(nullspace)
        self.constraints = Constraints(self.ranks, self.boundary, self.fields, ties, vectors)
        self.constrained = bool(self.constraints)
        self.cache = Cache()
        self.kernels: tuple[Kernel, ...] | None = None
        self.generates = backend != "dolfinx"
        if self.generates:
            self._generate(required=backend == "jax")

    @cached_property
    def assembler(self) -> Any:
        """The back end that JAX assembles with."""
        return compile_assembler(self.weak, self.fields)

    @property
    def is_energy(self) -> bool:
        """Whether the residual is the derivative of the user's form."""
        return not self.form.arguments()

    def require_states(self, what: str) -> States:
        """Return `states`, or say that `what` needs some."""
        if self.states is None:
            raise ValueError(
                f"{what} needs a time-stepping problem. Name the input that holds the previous "
                "step, as in Problem(..., state='previous'), or give a dict of updates."
            )
        return self.states

    def cached[T](self, key: Any, make: Callable[[], T]) -> T:
        """Keep something that is derived from the problem for as long as the problem lives."""
        return self.cache.made(key, make)

    def system(self, dtype: np.dtype) -> System:
        """Return the equations as JAX functions, in one precision."""

        def make() -> System:
            kind = self.weak.linear, self.weak.always_finite, self.is_energy, self.constraints.ties
            return to_device(System(self.assembler, self.boundary, self.ranks, *kind), dtype)

        return self.cached((System, np.dtype(dtype)), make)

    def draw(self, numbers: Sequence[int], seed: int, stream: int) -> dict[str, np.ndarray]:
        """Draw the numbered samples of one stream."""
        with together(self.comm):
            self.weak.require_unmoved()
        return draw_samples(self.inputs.values(), numbers, seed, stream, self.comm)

    def check(self, x: Any, *, finite: bool = True, eager: bool = False) -> Batch:
        """Check a user's inputs. With `eager`, refuse those that JAX is tracing."""
        self.weak.refresh()
        batch = check_inputs(self.inputs, x, self.comm, finite=finite)
        if eager and any(isinstance(a, jax.core.Tracer) for a in batch.arrays.values()):
            raise TypeError(
                "This call runs on the host, so it cannot stand inside jax.jit, grad or vmap. "
                "Differentiate ifol.solve(problem, x).u or op.predict(x, rtol=...), which can."
            )
        return batch

    def check_unknown(self, u: Any, what: str, *, finite: bool = False) -> Array:
        """Check a user's values of the unknown, and return them in the solvers' order."""
        if self.blocks is not None:
            with together(self.comm):
                u = self.blocks.joined(u, what)
                if self.ranks.split and np.shape(u)[-1:] == self.blocks.order.shape:
                    u = self.in_solvers_order(u if isinstance(u, jax.Array) else np.asarray(u))
        return check_array(u, self.weak.u, what, finite=finite)

    def states_for_user(self, states: Mapping[str, Array]) -> dict[str, Array]:
        """Return states as they leave a JAX function, where a Constant is one for all ranks."""
        constants = {name for name in states if isinstance(self.targets[name], fem.Constant)}
        return {n: counted_once(self.comm, a) if n in constants else a for n, a in states.items()}

    def in_users_order(self, u: Any) -> Any:
        """Return values of the unknown as users get them. That differs for split blocks only."""
        return u[..., self.blocks.order] if self.blocks and self.ranks.split else u

    def in_solvers_order(self, u: Any) -> Any:
        """Undo `in_users_order`."""
        return u[..., np.argsort(self.blocks.order)] if self.blocks and self.ranks.split else u

    def _null_vectors(self, nullspace: Any) -> list[np.ndarray]:
        given = [nullspace] if isinstance(nullspace, fem.Function) else nullspace
        if not isinstance(given, list | tuple | np.ndarray | None):
            raise TypeError(f"nullspace must be a list of Functions, not {type(given).__name__}.")
        vectors = []
        for number, each in enumerate(() if given is None else given):
            if self.blocks and isinstance(each, fem.Function):
                # A Function on one block's space, such as a constant pressure, is zero in the rest.
                spaces = [block.function_space for block in self.blocks.functions]
                if spaces.count(each.function_space) == 1:
                    each = [each if each.function_space == V else fem.Function(V) for V in spaces]
            vector = self.check_unknown(each, f"nullspace[{number}]", finite=True)
            if vector.ndim > 1:
                raise ValueError(f"nullspace[{number}] must be one Function, not a batch.")
            vectors.append(np.asarray(vector, np.float64))
        return vectors

    def _generate(self, required: bool) -> None:
        try:
            self.assembler = generate(self.weak.residual, self.weak.u, self.weak.inputs)
            self.kernels = self.assembler.kernels
        except UnsupportedFormError as error:
            reason = f"The JAX back end does not support {error}"
            if required:
                raise ValueError(f"{reason}. Use backend='auto' or 'dolfinx'.") from None
            _log.info("%s, so DOLFINx assembles this form.", reason)
