"""A form on a moved mesh, rewritten on the mesh as it is.

The displacement d takes a point X to x = X + d(X). With F = I + grad d and J = det F,

    grad_x f = grad_X f F^-1,    dx = J dX,    n ds = J F^-T N dS    (Nanson's formula),

and a field in H(div) or H(curl) keeps its dofs, so that it follows by its Piola map.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes, pullback
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ifol_fenicsx._forms.functions import take

# Quantities of the reference cell, which no motion changes.
_REFERENCE = (
    classes.CellCoordinate,
    classes.CellFacetJacobian,
    classes.QuadratureWeight,
    classes.ReferenceCellVolume,
    classes.ReferenceFacetVolume,
    classes.ReferenceNormal,
)
# Quantities that depend on F at one point alone. A cell's size does so only if F is constant in it.
_POINTWISE = (
    classes.FacetJacobian,
    classes.FacetJacobianDeterminant,
    classes.JacobianDeterminant,
    classes.JacobianInverse,
)


class PullBack(MultiFunction):
    """Rewrites forms and expressions for one displacement. Its handlers are named by UFL's rule.

    Attributes:
        added_degree: How much higher an estimated quadrature degree would be on the moved mesh.
    """

    def __init__(self, d: fem.Function) -> None:
        super().__init__()
        self._d, self._domain = d, d.function_space.ufl_domain()
        self._F = F = ufl.Identity(len(d)) + ufl.grad(d)
        self._inverse, self._J = ufl.inv(F), ufl.det(F)
        self._conormal = ufl.dot(ufl.FacetNormal(self._domain), self._inverse)
        degree, own = d.ufl_element().degree, self._domain.ufl_coordinate_element().degree
        self._affine = degree == 1 and self._domain.is_piecewise_linear_simplex_domain()
        self.added_degree = len(d) * max(degree - own, 0)

    def rewrite[T](self, expression: T) -> T:
        """Pull back an expression, or a form whose rules are pinned."""
        expanded = expand_derivatives(expression)
        if not isinstance(expanded, ufl.Form):
            return expand_derivatives(map_expr_dag(self, expanded))
        return expand_derivatives(ufl.Form(list(map(self._integral, expanded.integrals()))))

    def to_interpolate(self, pulled_back: Any, element: Any) -> Any:
        """Return what to interpolate on the fixed mesh, to get a field's dofs on the moved one."""
        return piola(pulled_back, element, self._inverse, self._F, 1 / self._J, self._domain)

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        kind, integrand = integral.integral_type(), integral.integrand()
        area = self._J * ufl.sqrt(ufl.dot(self._conormal, self._conormal))
        if kind == "cell":
            # The root makes an inverted cell NaN, so that no solver can take it for a valid one.
            scale = ufl.sqrt(self._J) ** 2
        elif kind == "exterior_facet":
            scale = area
        elif kind == "interior_facet":
            scale = area("+")
        elif kind == "vertex" or len(self._d) == 2:
            scale = 1
        else:
            raise ValueError("geometry= does not support integrals over edges, such as dr.")
        return integral.reconstruct(scale * map_expr_dag(self, integrand))

    expr = MultiFunction.reuse_if_untouched

    def terminal(self, node: Any) -> Any:
        return node

    def form_argument(self, node: Any) -> Any:
        return piola(node, node.ufl_element(), self._F, self._inverse, self._J, self._domain)

    def grad(self, node: Any, operand: Any) -> Any:
        return ufl.dot(ufl.grad(operand), self._inverse)

    def spatial_coordinate(self, node: Any) -> Any:
        return node + self._d

    def facet_normal(self, node: Any) -> Any:
        return self._conormal / ufl.sqrt(ufl.dot(self._conormal, self._conormal))

    def jacobian(self, node: Any) -> Any:
        return ufl.dot(self._F, node)

    def geometric_quantity(self, node: Any) -> Any:
        if isinstance(node, _REFERENCE):
            return node
        if not (self._affine or isinstance(node, _POINTWISE)):
            raise ValueError(
                f"geometry= supports {type(node).__name__} only on straight triangles, tetrahedra "
                "and intervals, with a displacement of degree 1. Put a size for each cell in a "
                "Function instead."
            )
        if isinstance(node, classes.CellEdgeVectors | classes.FacetEdgeVectors):
            return ufl.dot(node, self._F.T)
        lowered = apply_geometry_lowering(node, (classes.Jacobian,))
        return self.reference_value(node) if lowered == node else map_expr_dag(self, lowered)

    def reference_value(self, node: Any) -> Any:
        raise ValueError(f"geometry= does not support {type(node).__name__} in a form.")

    reference_grad = coordinate_derivative = cell_avg = facet_avg = reference_value


def piola(f: Any, element: Any, F: Any, inverse: Any, J: Any, domain: ufl.Mesh) -> Any:
    """Map a field by the rule of its element, for a deformation gradient F with determinant J."""
    match element.pullback:
        case rule if rule.is_identity:
            return f
        case pullback.ContravariantPiola():
            return ufl.dot(f, F.T) / J
        case pullback.CovariantPiola():
            return ufl.dot(f, inverse)
        case pullback.L2Piola():
            return f / J
        case pullback.DoubleContravariantPiola() if len(f.ufl_shape) == 2:
            return F * f * F.T / J**2
        case pullback.DoubleCovariantPiola() if len(f.ufl_shape) == 2:
            return inverse.T * f * inverse
        case pullback.CovariantContravariantPiola() if len(f.ufl_shape) == 2:
            return inverse.T * f * F.T / J
        case pullback.MixedPullback():
            components: list[Any] = []
            for sub in element.sub_elements:
                shape = sub.pullback.physical_value_shape(sub, domain)
                numbers = len(components) + np.arange(int(np.prod(shape))).reshape(shape)
                mapped = piola(take(f, numbers), sub, F, inverse, J, domain)
                components += [mapped[index] for index in np.ndindex(shape)]
            return ufl.as_vector(components)
    raise ValueError(f"geometry= and state= do not support the element {element}.")
