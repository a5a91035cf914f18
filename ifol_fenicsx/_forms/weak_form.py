"""A private copy of the user's form, and its compilation by FFCx."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import basix.ufl
import jax
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.traversal import cutoff_unique_post_traversal, unique_post_traversal

from ifol_fenicsx._forms.blocks import Blocks
from ifol_fenicsx._forms.copies import Copies
from ifol_fenicsx._forms.pull_back import PullBack
from ifol_fenicsx._forms.quadrature import pin_rules
from ifol_fenicsx._forms.separate import separate_rules
from ifol_fenicsx._forms.tags import combine_tags
from ifol_fenicsx._runtime import jit
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.threads import host_lock

type Coefficient = fem.Function | fem.Constant

_CONDITIONALS = defaultdict(bool, {ufl.classes.Conditional._ufl_typecode_: True})


def values_of(coefficient: Coefficient) -> np.ndarray:
    """Return the array that holds a Function's or a Constant's values, not a copy."""
    return coefficient.value if isinstance(coefficient, fem.Constant) else coefficient.x.array


def compile_form(form: ufl.Form) -> fem.Form:
    """Compile a pinned form with FFCx, optimised for this processor. Collective."""
    return jit.form(separate_rules(form))


class WeakForm:
    """A residual on copies of its coefficients, so that neither side sees the other's changes.

    Args:
        residual: The user's residual.
        unknown: The Function that it is written in.
        inputs: The objects that vary.
        bcs: The Dirichlet conditions.
        blocks: The user's unknowns, if `unknown` stands for several.
        geometry: The name of the input that displaces the mesh, if one does.

    Attributes:
        residual: The residual on the fixed mesh, with derivatives expanded and rules pinned.
        u: The copy of the unknown.
        inputs: The copy of each input.
        lock: Held by whoever writes to the copies; JAX may call back from several threads.
    """

    def __init__(
        self,
        residual: ufl.Form,
        unknown: fem.Function,
        inputs: Mapping[str, Coefficient],
        bcs: Iterable[fem.DirichletBC],
        blocks: Blocks | None = None,
        geometry: str | None = None,
    ) -> None:
        self._blocks = blocks
        self._functionals: deque[tuple[ufl.Form, fem.Form]] = deque(maxlen=16)
        self._pull_back = None if geometry is None else PullBack(inputs[geometry])
        self.mesh = unknown.function_space.mesh
        self.lock = host_lock
        self._functions: dict[str, fem.Function] = {}
        self._nodes = self.mesh.geometry.x.copy()
        self._copies = Copies(self.mesh, [unknown, *inputs.values()], bcs)
        self._copies.freeze([*residual.coefficients(), *residual.constants()])
        self.u = self.copy_of(unknown)
        self.inputs = {name: self.copy_of(c) for name, c in inputs.items()}
        self.residual = self.adopt(residual)

    def freeze(self, coefficients: Iterable[Coefficient]) -> None:
        """Keep the present values of those further coefficients that do not vary. Collective."""
        self._copies.freeze(c for c in coefficients if not self.varies(c))

    def copy_of(self, given: Any) -> Any:
        """Return what stands for a user's Function or Constant, or a term in them. Collective."""
        with self.lock:
            return self._copies.substitute(given)

    def adopt[T](self, expression: T, space: fem.FunctionSpace | None = None) -> T:
        """Rewrite a user's form or expression on the copies and the fixed mesh. Collective.

        Args:
            expression: The form, whose rules are then pinned, or the expression.
            space: The space that an expression is to be interpolated in.
        """
        if isinstance(expression, ufl.Form):
            added = self._pull_back.added_degree if self._pull_back else 0
            expression = pin_rules(combine_tags(expression, self.mesh), added)
        if self._pull_back is not None:
            expression = self._pull_back.rewrite(expression)
            if space is not None:
                expression = self._pull_back.to_interpolate(expression, space.ufl_element())
        if self._blocks is not None:
            expression = self._blocks.substitute(expression)
        expression = self.copy_of(expand_derivatives(expression))
        # A view has become a part of its Function, whose other parts may impose a rule.
        return pin_rules(expression) if isinstance(expression, ufl.Form) else expression

    def functional(self, form: ufl.Form) -> fem.Form:
        """Compile a user's scalar form. The last few are kept, as a loop asks for them again."""
        with self.lock:
            for given, compiled in self._functionals:
                if given is form:
                    return compiled
            self._functionals.append((form, compile_form(self.adopt(form))))
            return self._functionals[-1][1]

    def varies(self, coefficient: Coefficient) -> bool:
        """Return whether a user's object is the unknown or an input, or a part of one."""
        in_blocks = self._blocks is not None and self._blocks.holds(coefficient)
        return in_blocks or self._copies.varies(coefficient)

    def refresh(self) -> None:
        """Catch up with what the user has done since the last call. Collective."""
        if self.mesh.comm.size > 1:
            # A GPU may still be running a function whose messages must come first.
            jax.effects_barrier()
        with together(self.mesh.comm):
            self.require_unmoved()
        with self.lock:
            self._copies.refresh()

    def require_unmoved(self) -> None:
        """Refuse a mesh that has moved: FFCx kernels would see that, and nothing else would."""
        if not np.array_equal(self._nodes, self.mesh.geometry.x):
            raise ValueError(
                "The mesh has moved since the Problem was made: mesh.geometry.x has changed. Move "
                "it back, or make a new Problem on the moved mesh; op.on(problem) takes an "
                "operator there."
            )

    def assign(self, x: Mapping[str, np.ndarray], u: np.ndarray | None = None) -> None:
        """Write one sample to the copies."""
        # A function that JAX has compiled comes here without passing the checks of its inputs.
        self.require_unmoved()
        for name, value in x.items():
            values_of(self.inputs[name])[...] = value
            if name in self._functions:
                self._functions[name].x.array[:] = np.ravel(value)
        if u is not None:
            self.u.x.array[:] = u

    @cached_property
    def jacobian(self) -> ufl.Form:
        """The derivative of the residual in the unknown."""
        return expand_derivatives(ufl.derivative(self.residual, self.u))

    @cached_property
    def compiled_jacobian(self) -> fem.Form:
        """`jacobian`, as FFCx compiles it. Collective."""
        return compile_form(self.jacobian)

    @cached_property
    def linear(self) -> bool:
        """Whether the Jacobian is the same for every value of the unknown."""
        return self.u not in self.jacobian.coefficients()

    @cached_property
    def always_finite(self) -> bool:
        """Whether the residual is finite for every finite value of the unknown."""
        for integral in self.residual.integrals():
            varying = {self.u}
            for node in unique_post_traversal(integral.integrand()):
                if any(operand in varying for operand in node.ufl_operands):
                    varying.add(node)
                    if _can_be_undefined(node, node.ufl_operands[-1] in varying):
                        return False
        return True

    @property
    def functions(self) -> dict[str, fem.Function]:
        """Each input as a Function, since UFL cannot differentiate in a Constant. Collective."""
        with self.lock:
            for name, c in self.inputs.items():
                if isinstance(c, fem.Constant) and name not in self._functions:
                    element = basix.ufl.real_element(self.mesh.basix_cell(), c.ufl_shape)
                    self._functions[name] = fem.Function(fem.functionspace(self.mesh, element))
                    self._functions[name].x.array[:] = c.value.ravel()
            return self.inputs | self._functions

    def logarithms(self, form: ufl.Form) -> ufl.Form:
        """Integrate the logarithms in the user's form, which its derivative may no longer show."""
        pinned = {i.subdomain_id(): i.metadata() for i in self.residual.integrals_by_type("cell")}
        integrals = []
        for integral in combine_tags(form, self.mesh).integrals_by_type("cell"):
            # A conditional may guard its logarithm, and is not looked into.
            nodes = cutoff_unique_post_traversal(integral.integrand(), _CONDITIONALS)
            found = [self.adopt(node) for node in nodes if isinstance(node, ufl.classes.Ln)]
            metadata = pinned.get(integral.subdomain_id(), {}) | integral.metadata()
            integrals += [
                integral.reconstruct(node, metadata=metadata)
                for node in found
                if self.u in extract_coefficients(node)
            ]
        return pin_rules(ufl.Form(integrals))

    def differentiable(self, form: ufl.Form) -> ufl.Form:
        """Rewrite a pinned form on the copies in terms of `functions`."""
        swap = {c: self.functions[n] for n, c in self.inputs.items() if isinstance(c, fem.Constant)}
        integrals = []
        for integral in form.integrals():
            integrand, mapping = integral.integrand(), swap
            if swap and integral.integral_type() == "interior_facet":
                # Unlike a Constant, a Function needs a side, and may be given only one.
                integrand = apply_restrictions(integrand)
                mapping = {c: f("+") for c, f in swap.items()}
            integrals.append(integral.reconstruct(ufl.replace(integrand, mapping)))
        return ufl.Form(integrals)


def _can_be_undefined(node: Any, last_operand_varies: bool) -> bool:
    if isinstance(node, ufl.classes.Power):
        exponent = node.ufl_operands[1]
        literal = isinstance(exponent, ufl.classes.RealValue)
        return not (literal and float(exponent) >= 0 and float(exponent).is_integer())
    if isinstance(node, ufl.classes.Division):
        return last_operand_varies
    return isinstance(node, ufl.classes.MathFunction | ufl.classes.BesselFunction)
