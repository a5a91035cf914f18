"""A problem against the fingerprint of the one that an operator or a sample set was made for."""

import warnings
from functools import cached_property

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.fingerprint import legacy
from ifol_fenicsx._problem.fingerprint.marks import agree, alike, identical
from ifol_fenicsx._problem.fingerprint.record import Fingerprint, describe, fingerprint, structure
from ifol_fenicsx._problem.inputs import Batch

_MUST_AGREE = {
    "dimension": "the dimension",
    "fields": "an unknown whose fields have these numbers of components:",
    "inputs": "the inputs",
    "state": "the state",
    "geometry": "the geometry",
}
# How far two meshes of one domain may differ in their bounding boxes, and in their volumes.
_BOX, _VOLUME = 0.03, 0.1


class Comparison:
    """How a problem differs from a recorded one. Collective, and the same on all ranks.

    Args:
        recorded: A fingerprint, of any version.
        problem: The problem.
        given: The samples that replace the problem's distributions, if some do.

    Attributes:
        misfit: Why nothing that was made for the one fits the other, or an empty string.
        differences: What has changed, as phrases. Another mesh of the domain is no change.
        same_mesh: Whether the cells are the same, in any numbering and partition.
        exact: Whether the discrete equations are the same too: the elements, the quadrature, the
            form, the fixed values and the conditions. It and `same_mesh` are False if unknown.
    """

    def __init__(
        self, recorded: Fingerprint, problem: DiscreteProblem, given: Batch | None = None
    ) -> None:
        self._recorded, self._problem, self._given = recorded, problem, given
        self.misfit = _misfit(recorded, structure(problem))
        self.differences: list[str] = []
        self.same_mesh = self.exact = False
        if self.misfit:
            return
        if "version" not in recorded:
            self.differences = legacy.differences(recorded, legacy.describe(problem))
            return
        found = describe(problem)
        self.differences = _differences(recorded, found)
        self.same_mesh = recorded["mesh"] == found["mesh"]
        self.exact = not self.differences and recorded["discretisation"] == found["discretisation"]
        self.exact &= recorded["constants"] == found["constants"]

    @cached_property
    def changed_inputs(self) -> list[str]:
        """The inputs whose distributions are seen to differ. This draws a few samples."""
        if self.misfit or "draws" not in self._recorded:
            return []
        # Draws of dofs depend on the numbering, so with another only their outlines are compared.
        same = identical if self._recorded["numbering"] == self._found["numbering"] else alike
        changed = []
        for name, old in self._recorded["draws"].items():
            new = self._found["draws"][name]
            if isinstance(old, list) and isinstance(new, list):
                pairs = zip(old, new, strict=False)
                if not all(same(a, b) if a["on"] == b["on"] else alike(a, b) for a, b in pairs):
                    changed.append(name)
            elif old != new:
                changed.append(name)
        return changed

    @property
    def same_distributions(self) -> bool:
        """Whether a few draws of every input agree with the recorded ones. False if unknown."""
        draws = self._recorded.get("draws")
        known = draws is not None and None not in draws.values() and not self.misfit
        return known and not self.changed_inputs

    @cached_property
    def _found(self) -> Fingerprint:
        return fingerprint(self._problem, self._given)


def compare(
    trained: Fingerprint, problem: DiscreteProblem, source: str, given: Batch | None = None
) -> Comparison:
    """Refuse a problem that an operator does not fit, and warn of one that differs. Collective."""
    comparison = Comparison(trained, problem, given)
    if comparison.misfit:
        raise ValueError(
            f"{source} was trained for another problem: {comparison.misfit}. Use the problem that "
            "it was trained for, or train anew."
        )
    if comparison.differences and problem.comm.rank == 0:
        changes = ", and ".join(comparison.differences)
        warnings.warn(
            f"{source} was trained for a different problem: {changes}. Its predictions may be "
            "poor. Train again, or use solve(x, rtol=...), which stays right.",
            stacklevel=4,
        )
    return comparison


def resumed_fingerprint(
    trained: Fingerprint, problem: DiscreteProblem, source: str, given: Batch | None = None
) -> Fingerprint:
    """Check that a run may go on with a problem, and return its fingerprint from now on."""
    comparison = compare(trained, problem, source, given)
    if comparison.changed_inputs:
        names = " and ".join(map(repr, comparison.changed_inputs))
        raise ValueError(
            f"Cannot resume from {source}: its run had another distribution, or other samples, of "
            f"{names}. To go on from it with these, load it and use ifol.train(problem, init=op)."
        )
    if comparison.exact or "version" not in trained:
        return trained
    # The run now rests on two discrete problems, and is exactly that of neither.
    return trained | {"discretisation": None}


def _misfit(recorded: Fingerprint, found: Fingerprint) -> str:
    for key, what in _MUST_AGREE.items():
        if recorded.get(key) != found[key]:
            return f"it has {what} {recorded.get(key)}, and this problem has {found[key]}"
    return ""


def _differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    differences = []
    same_domain = _same_domain(old, new)
    if not same_domain:
        differences.append("the mesh is of another domain")
    if old["form"] != new["form"]:
        # Another version of UFL may build other expressions from the same code.
        if old["ufl"] == new["ufl"]:
            differences.append("the form has changed")
    elif old["constants"] != new["constants"]:
        differences.append("a fixed coefficient has changed")
    elif same_domain:
        if not agree(old["functions"], new["functions"]):
            differences.append("a fixed coefficient has changed")
        if not agree(old["regions"], new["regions"]):
            differences.append("an integral is over another part of the mesh")
    if not same_domain:
        return differences
    if not agree(old["held"], new["held"]):
        differences.append("the Dirichlet conditions are in other places")
    elif not agree(old["values"], new["values"]):
        differences.append("a fixed Dirichlet value has changed")
    if not agree(old["ties"], new["ties"]):
        differences.append("the multi-point constraints have changed")
    elif old["nullspace"] != new["nullspace"] or not agree(
        old["null vectors"], new["null vectors"]
    ):
        differences.append("the null space has changed")
    return differences


def _same_domain(old: Fingerprint, new: Fingerprint) -> bool:
    # A chord of length h misses a circle of diameter 1 by h^2 / 4, and its area by 2 h^2 / 3.
    curved = max(old["coarseness"], new["coarseness"]) ** 2
    size = np.ptp(old["box"], axis=0).max()
    box = np.allclose(old["box"], new["box"], 0, (_BOX + curved / 4) * size)
    volume = np.isclose(old["volume"], new["volume"], _VOLUME + 2 * curved / 3, 0)
    return bool(box and volume) and alike(old["domain"], new["domain"])
