"""The fingerprint of a problem: plain data for a file, which docs/file-format.md describes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ifol_fenicsx._forms.fields import split_fields
from ifol_fenicsx._forms.functions import shares_values
from ifol_fenicsx._forms.weak_form import Coefficient, values_of
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.fingerprint.dofs import Dofs, element_digest
from ifol_fenicsx._problem.fingerprint.expressions import expression_digest, numbers
from ifol_fenicsx._problem.fingerprint.marks import Mark
from ifol_fenicsx._problem.fingerprint.regions import Regions
from ifol_fenicsx._problem.fingerprint.survey import Survey, digest
from ifol_fenicsx._problem.inputs import USER, Batch, Input, draw_samples
from ifol_fenicsx._problem.states import coefficients_of
from ifol_fenicsx._runtime.collective import everywhere, largest

type Fingerprint = dict[str, Any]

VERSION = 2

# The draws that stand for a distribution. A field's are dear, and few tell much.
_CONSTANT_DRAWS, _FIELD_DRAWS = 64, 3
# A Dirichlet value this far below the rest of its Function is a rounded zero, as sin(pi) is.
_ROUNDED_ZERO = 1e-13


def describe(problem: DiscreteProblem) -> Fingerprint:
    """Return the fingerprint of a problem, without its distributions. Collective."""
    return problem.cached(describe, lambda: _Reader(problem).describe())


def fingerprint(problem: DiscreteProblem, given: Batch | None = None) -> Fingerprint:
    """Return it with the distributions, or with the samples that replace them. Collective."""
    reader = _Reader(problem)
    draws = {name: reader.draws(each, given) for name, each in problem.inputs.items()}
    return problem.cached(describe, reader.describe) | {"draws": draws}


def structure(problem: DiscreteProblem) -> Fingerprint:
    """Return the part of a fingerprint without which no operator fits."""
    states = problem.states
    return {
        "dimension": problem.weak.mesh.geometry.dim,
        "fields": [field.dofs.shape[1] for field in problem.fields],
        "inputs": {name: list(c.ufl_shape) for name, c in sorted(problem.targets.items())},
        "state": problem.state if states is None or states.plain else states.names,
        "geometry": problem.geometry.name if problem.geometry else None,
    }


class _Reader:
    """Reads one problem. It holds arrays as large as the mesh's, and so is not kept."""

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem = problem
        self._survey = Survey(problem.weak.mesh)
        self._unknown = [Dofs(self._survey, field) for field in problem.fields]
        self._dofs = {problem.unknown.function_space._cpp_object: self._unknown}
        self._updates = problem.states.written if problem.states else {}
        blocks = problem.blocks.functions if problem.blocks else []
        self._varying = {"unknown": problem.unknown}
        self._varying |= {f"block {number}": block for number, block in enumerate(blocks)}
        self._varying |= {f"input {name}": target for name, target in problem.targets.items()}

    def describe(self) -> Fingerprint:
        problem, survey, weak = self._problem, self._survey, self._problem.weak
        fixed = self._fixed_functions()
        terms = self._terms({function: str(number) for number, function in enumerate(fixed)})
        copies = [weak.copy_of(function) for function in fixed]
        regions = Regions(survey, weak.mesh, problem.form)
        groups: dict[str, list[ufl.Integral]] = {}
        rules = []
        for term, integral in zip(terms, problem.form.integrals(), strict=False):
            groups.setdefault(term, []).append(integral)
            rules.append(digest(term, _rule(integral), round(regions.of([integral])["sums"][0], 3)))
        # DOLFINx may estimate other degrees in another version.
        pinned = {_rule(integral) for integral in weak.residual.integrals()}
        functions = [weak.u, *(weak.inputs[name] for name in sorted(weak.inputs)), *copies]
        elements = [
            element_digest(f.ufl_element()) for f in functions if isinstance(f, fem.Function)
        ]
        return {
            "version": VERSION,
            **structure(problem),
            "ufl": ufl.__version__,
            "form": digest(*sorted(set(self._terms(None)))),
            "constants": digest(*sorted(set(terms))),
            "functions": [d.values(f.x.array) for f in copies for d in self._dofs_of(f)],
            "regions": [regions.of(groups[term]) for term in sorted(groups)],
            **self._conditions(),
            **self._constraints(),
            "box": survey.box.tolist(),
            "volume": survey.volume,
            "coarseness": survey.coarseness,
            "domain": regions.domain(),
            "mesh": survey.mesh,
            "numbering": survey.numbering,
            "discretisation": digest(survey.turns, *elements, *sorted(rules), *sorted(pinned)),
        }

    def draws(self, each: Input, given: Batch | None) -> str | list[Mark] | None:
        """Describe a few samples of an input, or return None if no seed repeats them."""
        comm, constant = self._problem.comm, isinstance(each.target, fem.Constant)
        count = _CONSTANT_DRAWS if constant else _FIELD_DRAWS
        if given is None:
            first, again = draw_samples([each], [0, 0], 0, USER, comm)[each.name]
            if not everywhere(
                comm, np.allclose(first, again, 0, 1e-12 * np.abs(first).max(initial=0))
            ):
                return None
            rows = [first, *draw_samples([each], range(1, count), 0, USER, comm)[each.name]]
        else:
            spread = np.linspace(0, (given.size or 1) - 1, count).astype(int)
            rows = [given.sample(number)[each.name] for number in spread]
        if constant:
            return digest(numbers(comm.bcast(rows)))
        return [dofs.values(row) for row in rows for dofs in self._dofs_of(each.target)]

    def _terms(self, names: Mapping[fem.Function, str] | None) -> list[str]:
        """Hash each integral and then each update; with None, blind to the fixed coefficients."""

        def label(c: Coefficient) -> str:
            for name, whole in self._varying.items():
                if c is whole:
                    return name
                if shares_values(c, whole):
                    return f"{name} {numbers(c.function_space.component())}"
            if names is None:
                return "fixed"
            if isinstance(c, fem.Constant):
                return numbers(values_of(self._problem.weak.copy_of(c)))
            return f"function {names.get(c)}"

        terms = [
            (each.integral_type(), each.integrand()) for each in self._problem.form.integrals()
        ]
        terms += [(f"state {name}", update) for name, update in self._updates.items()]
        return [digest(kind, expression_digest(term, label)) for kind, term in terms]

    def _fixed_functions(self) -> list[fem.Function]:
        """Return them in the order of their roles, whichever was made first."""
        used = dict.fromkeys([*self._problem.form.coefficients(), *coefficients_of(self._updates)])
        fixed = [
            c for c in used if isinstance(c, fem.Function) and not self._problem.weak.varies(c)
        ]
        return sorted(fixed, key=lambda function: sorted(set(self._terms({function: "this"}))))

    def _conditions(self) -> Fingerprint:
        problem, boundary = self._problem, self._problem.boundary
        noise = np.zeros(len(boundary.free))
        for bc in problem.conditions:
            dofs = (problem.blocks.condition(bc) if problem.blocks else bc).dof_indices()[0]
            sizes = np.abs(bc.g.x.array) if hasattr(bc.g, "x") else np.zeros(0)
            typical = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else 0.0
            noise[dofs] = _ROUNDED_ZERO * largest(problem.comm, typical)
        fixed, driven = ~boundary.free, []
        for name, (dofs, entries) in sorted(boundary.varying.items()):
            fixed[dofs] = False
            mask, values = np.zeros(len(fixed), bool), np.zeros(len(fixed))
            mask[dofs] = True
            values[dofs] = self._generic(problem.targets[name])[entries]
            driven += self._places(mask) + self._values(values, mask)
        values = np.where(np.abs(boundary.values) > noise, boundary.values, 0.0)
        return {
            "held": self._places(~boundary.free) + driven,
            "values": self._values(values, fixed),
        }

    def _constraints(self) -> Fingerprint:
        """Mark what the ties and the projection off the null space do to a generic function."""
        constraints = self._problem.constraints
        tied: list[Mark] = []
        null: list[Mark] = []
        if constraints:
            generic = self._generic(self._problem.unknown)
        if constraints.ties is not None:
            slaves = np.zeros(len(generic), bool)
            slaves[constraints.ties.slaves] = True
            tied = self._places(slaves) + self._values(constraints.fill(generic), slaves)
        if count := constraints.null.shape[1]:
            # The projection is orthogonal in the dofs, and so differs from mesh to mesh.
            null = [mark | {"values": []} for mark in self._values(constraints.prolong(generic))]
        return {"ties": tied, "nullspace": count, "null vectors": null}

    def _places(self, mask: np.ndarray) -> list[Mark]:
        return [dofs.places(mask) for dofs in self._unknown]

    def _values(self, array: np.ndarray, mask: np.ndarray | None = None) -> list[Mark]:
        return [dofs.values(array, mask) for dofs in self._unknown]

    def _generic(self, like: Coefficient) -> np.ndarray:
        """Return flat values that differ from entry to entry, and are alike on all meshes."""
        values = 1.0 + np.arange(values_of(like).size)
        if isinstance(like, fem.Function):
            for seed, dofs in enumerate(self._dofs_of(like)):
                values[dofs.field.dofs] = dofs.generic(seed)
        return values

    def _dofs_of(self, function: fem.Function) -> Sequence[Dofs]:
        V = function.function_space
        if V._cpp_object not in self._dofs:
            self._dofs[V._cpp_object] = [Dofs(self._survey, field) for field in split_fields(V)]
        return self._dofs[V._cpp_object]


def _rule(integral: ufl.Integral) -> str:
    entries = sorted(integral.metadata().items())
    return digest(*(f"{key} {numbers(v) if np.ndim(v) else v}" for key, v in entries))
