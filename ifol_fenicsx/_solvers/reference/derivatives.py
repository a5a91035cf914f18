"""The partial derivatives of a scalar form, assembled by DOLFINx."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ifol_fenicsx._forms.weak_form import WeakForm, compile_form


class Derivatives:
    """Differentiates a pinned scalar form on a weak form's copies, in the unknown and inputs.

    Attributes:
        form: The form.
        in_lanes: The ensemble engine's own derivatives of it, once that has made them.
    """

    def __init__(self, weak: WeakForm, form: ufl.Form) -> None:
        self._weak, self.form = weak, form
        self.in_lanes: Any = None

    @cached_property
    def _forms(self) -> list[tuple[int, fem.Form | None]]:
        weak, forms = self._weak, []
        form = weak.differentiable(self.form)
        for function in (weak.u, *weak.functions.values()):
            derivative = expand_derivatives(ufl.derivative(form, function))
            compiled = None if derivative.empty() else compile_form(derivative)
            forms.append((function.x.array.size, compiled))
        return forms

    def __call__(
        self, u: np.ndarray, x: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return this rank's part of the derivative in the unknown, and in each input, flat."""
        vectors, forms = [], self._forms
        with self._weak.lock:
            self._weak.assign(x, u)
            for size, compiled in forms:
                vectors.append(np.zeros(size))
                if compiled is not None:
                    fem.assemble_vector(vectors[-1], compiled)
        return vectors[0], dict(zip(self._weak.inputs, vectors[1:], strict=True))
