"""The inputs that carry a history, and their update after each time step."""

import logging
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.interpolator import Interpolator, JaxInterpolator
from ifol_fenicsx._forms.graph import Graph, Program
from ifol_fenicsx._forms.translate import Linear, Translator, UnsupportedFormError
from ifol_fenicsx._forms.weak_form import Coefficient, WeakForm, values_of
from ifol_fenicsx._problem import checks
from ifol_fenicsx._runtime.pytree import Array, record, static, to_device

type Values = dict[str, np.ndarray]

_log = logging.getLogger("ifol_fenicsx")


def read_updates(state: Any, inputs: Any, unknown: fem.Function) -> dict[str, Any]:
    """Return the expression of each state, from the argument `state` of `Problem`."""
    names = list(inputs) if isinstance(inputs, Mapping) else []
    if state is None:
        return {}
    if not isinstance(state, Mapping):
        given = inputs[state] if isinstance(state, str) and state in names else None
        target = given[0] if isinstance(given, tuple | list) and given else None
        if getattr(target, "function_space", None) != unknown.function_space:
            raise ValueError(
                f"state must name an input that is a Function in the unknown's space, but "
                f"{state!r} does not. The inputs are {names}. For any other state, give a dict "
                "from each input's name to its new value."
            )
        return {state: unknown}
    updates = {}
    for name, expression in state.items():
        if name not in names:
            raise ValueError(
                f"state has the key {name!r}, which is not among the inputs {names}. Add it to "
                "them, as a pair of its Function and a distribution or None."
            )
        number = isinstance(expression, int | float)
        updates[name] = expression = ufl.as_ufl(expression) if number else expression
        checks.check_expression(expression, unknown.function_space.mesh, f"state[{name!r}]")
        checks.check_real(expression, f"state[{name!r}]")
    return updates


def coefficients_of(expressions: Mapping[str, Any]) -> list[Coefficient]:
    """Return the Functions and Constants in some expressions, in an order that all ranks share."""
    found = (
        (*extract_coefficients(each), *sorted(extract_constants(each), key=ufl.Constant.count))
        for each in expressions.values()
    )
    return list(dict.fromkeys(c for each in found for c in each))


def with_present_values(inputs: Any, updates: Mapping[str, Any]) -> Any:
    """Give each state that has no distribution the one that draws the value that it has now."""
    if not updates:
        return inputs
    inputs = dict(inputs)
    for name in updates:
        pair = inputs[name]
        bare = isinstance(pair, tuple | list) and len(pair) == 2 and pair[1] is None
        if bare and isinstance(pair[0], fem.Function | fem.Constant):
            inputs[name] = pair[0], Present(values_of(pair[0]).copy())
    return inputs


class Present:
    """The distribution of a state that has none of its own."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """Return the values that the state had when the problem was made."""
        return self.values


@record
class Update:
    """`States.advance` of one sample, as a JAX function."""

    interpolator: JaxInterpolator | None
    copies: tuple[tuple[str, str | None], ...] = static()
    programs: tuple[tuple[str, Program], ...] = static()

    @property
    def names(self) -> list[str]:
        """The states' names, sorted."""
        interpolated = self.interpolator.sizes if self.interpolator else ()
        return sorted(name for name, _ in (*self.copies, *self.programs, *interpolated))

    def __call__(self, u: Array, x: Mapping[str, Array]) -> dict[str, jax.Array]:
        """Return the states that follow the solution `u` for the inputs `x`."""
        new = self.interpolator(u, x) if self.interpolator else {}
        for name, program in self.programs:
            entries = program((), {(n, i): x[n].reshape(-1)[i] for n, i in program.variables})
            new[name] = jnp.array(entries, u.dtype).reshape(x[name].shape)
        new |= {name: x[source] for name, source in self.copies if source is not None}
        # A conditional could hide a step that has failed from the steps that follow.
        new = {name: jnp.where(jnp.isnan(u).any(), jnp.nan, each) for name, each in new.items()}
        return new | {name: u for name, source in self.copies if source is None}


class States:
    """The updates of a problem's states. All are evaluated before any is assigned. Collective.

    Args:
        weak: The problem's form.
        updates: The user's expression for each state.
        backend: As for `Problem`.

    Attributes:
        names: The states' names, sorted.
        previous: The state that becomes the unknown itself, if there is one.
        plain: Whether that is the only state.
        written: The user's expressions.
    """

    def __init__(self, weak: WeakForm, updates: Mapping[str, Any], backend: str) -> None:
        self._weak, self.written, self.names = weak, dict(updates), sorted(updates)
        weak.freeze(coefficients_of(updates))
        sources = {weak.u: None} | {copy: name for name, copy in weak.inputs.items()}
        self._copies: dict[str, str | None] = {}
        self._programs: dict[str, Program] = {}
        interpolated = {}
        for name in self.names:
            target, expression = weak.inputs[name], updates[name]
            if expression.ufl_shape != target.ufl_shape:
                raise ValueError(
                    f"state[{name!r}] has the shape {expression.ufl_shape}, but the input has "
                    f"{target.ufl_shape}. Of a mixed unknown, take one field with ufl.split."
                )
            if isinstance(target, fem.Constant):
                self._programs[name] = _program(name, weak.adopt(expression), sources)
                continue
            V = target.function_space
            if V.ufl_domain() != weak.mesh.ufl_domain():
                raise ValueError(f"The state {name!r} is on another mesh. Use the unknown's.")
            copy: Any = weak.copy_of(expression) if isinstance(expression, fem.Function) else None
            if copy in sources and copy.function_space == V:
                self._copies[name] = sources[copy]
            else:
                interpolated[name] = weak.adopt(expression, V)
        self.previous = next((n for n, source in self._copies.items() if source is None), None)
        self.plain = self.names == [self.previous]
        self._interpolator = Interpolator(weak, interpolated, "state") if interpolated else None
        self._on_device: dict[np.dtype, Update] = {}
        if self._interpolator and backend != "dolfinx" and weak.mesh.comm.size == 1:
            try:
                self._interpolator.generate()
            except UnsupportedFormError as error:
                reason = f"The JAX back end does not support {error}"
                if backend == "jax":
                    raise ValueError(f"{reason}. Use backend='auto' or 'dolfinx'.") from None
                _log.info("%s, so DOLFINx updates the states.", reason)

    @property
    def are_copies(self) -> bool:
        """Whether each state that is a Function becomes the unknown, or another input, as it is."""
        return self._interpolator is None

    def copy_groups(self) -> list[list[str]]:
        """Return the groups of inputs that are copied from one another, or from the unknown."""
        groups: list[set[str | None]] = []
        for pair in self._copies.items():
            linked = [group for group in groups if group.intersection(pair)]
            groups = [group for group in groups if group not in linked]
            groups.append(set(pair).union(*linked))
        return [sorted(filter(None, group)) for group in groups]

    @property
    def concurrent(self) -> bool:
        """Whether `in_lanes` needs no DOLFINx, so that any thread may call it."""
        return self._interpolator is None or self._interpolator.generated

    def advance(self, u: np.ndarray, x: Mapping[str, np.ndarray]) -> Values:
        """Return the states that follow one sample's solution `u`, by DOLFINx's kernels."""
        new = self._interpolator.by_ffcx(u, x) if self._interpolator else {}
        new = self._completed(u, {name: np.ravel(values) for name, values in x.items()}, new)
        return {name: values.reshape(np.shape(x[name])) for name, values in new.items()}

    def in_lanes(self, u: np.ndarray, x: Mapping[str, np.ndarray]) -> Values:
        """Do as `advance` for a group. Arrays are from `Lanes.zeros`, in DOLFINx's order."""
        if self.concurrent:
            new = self._interpolator.in_lanes(u, x) if self._interpolator else {}
            return self._completed(u, x, new)
        shapes = {name: values_of(target).shape for name, target in self._weak.inputs.items()}
        rows = {name: x[name].T.reshape(u.shape[1], *shape) for name, shape in shapes.items()}
        new = self.in_rows(u.T, rows)
        return {name: values.reshape(len(values), -1).T for name, values in new.items()}

    def in_rows(self, u: np.ndarray, x: Mapping[str, np.ndarray], quick: bool = True) -> Values:
        """Do as `advance` along a leading axis that all arrays have; if `quick`, in lanes."""
        if self.plain:
            return {self.names[0]: u}
        new = {name: np.empty(x[name].shape) for name in self.names}
        if not (quick and self.concurrent):
            for row, solution in enumerate(u):
                for name, values in self.advance(solution, {n: x[n][row] for n in x}).items():
                    new[name][row] = values
            return new
        lanes = Lanes.filling(np.float32).double
        unknown = lanes.zeros(u.shape[1])
        inputs = {name: lanes.zeros(int(np.prod(rows.shape[1:]))) for name, rows in x.items()}
        for first in range(0, len(u), lanes.count):
            part, count = slice(first, first + lanes.count), min(lanes.count, len(u) - first)
            for array, rows in (unknown, u), *((inputs[name], x[name]) for name in x):
                array[:, :count] = rows[part].reshape(count, -1).T
            for name, values in self.in_lanes(unknown, inputs).items():
                new[name][part] = values[:, :count].T.reshape(new[name][part].shape)
        return new

    def update(self, dtype: np.dtype) -> Update:
        """Return the update as a JAX function, in one precision."""
        if dtype not in self._on_device:
            interpolator = self._interpolator.in_jax() if self._interpolator else None
            parts = tuple(self._copies.items()), tuple(self._programs.items())
            self._on_device[dtype] = to_device(Update(interpolator, *parts), dtype)
        return self._on_device[dtype]

    def _completed(self, u: np.ndarray, x: Mapping[str, np.ndarray], new: Values) -> Values:
        """Add the Constants and the copies. Arrays are flat, with any lanes last."""
        for name, program in self._programs.items():
            entries = program.on_host({(n, i): x[n][i] for n, i in program.variables})
            new[name] = np.array([np.broadcast_to(each, u.shape[1:]) for each in entries], float)
        new |= {name: u if source is None else x[source] for name, source in self._copies.items()}
        # A conditional could hide a step that has failed from the steps that follow.
        failed = np.isnan(u).any(axis=0)
        return {n: np.where(failed, np.nan, a) for n, a in new.items()} if failed.any() else new


def _program(name: str, expression: Any, sources: Mapping[Any, str | None]) -> Program:
    """Return the code for a Constant's entries. Its variables are an input's name and an entry."""
    if extract_coefficients(expression) or extract_type(expression, ufl.classes.GeometricQuantity):
        raise ValueError(
            f"The state {name!r} is a Constant, but its new value varies over the mesh. Write that "
            "with Constants alone, or make the state a Function."
        )
    graph = Graph()

    def leaf(constant: fem.Constant, index: tuple[int, ...], *_: Any) -> Linear:
        if constant not in sources:
            return {None: graph.number(constant.value[index])}
        entry = int(np.ravel_multi_index(index, constant.ufl_shape)) if index else 0
        return {None: graph.variable((sources[constant], entry))}

    translate = Translator(graph, leaf)
    lowered = remove_complex_nodes(apply_algebra_lowering(expression))
    try:
        entries = [translate(lowered, index, {}) for index in np.ndindex(expression.ufl_shape)]
    except UnsupportedFormError as error:
        raise ValueError(
            f"state[{name!r}] has {error}, which the update of a Constant does not support. Make "
            "the state a Function."
        ) from None
    return graph.compile(each.get(None, graph.zero) for each in entries)[0]
