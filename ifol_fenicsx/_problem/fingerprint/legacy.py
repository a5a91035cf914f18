"""The record of a problem in files of 0.1 and 0.2. It holds ranges and means, and few places."""

import hashlib
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_post_traversal

from ifol_fenicsx._forms.fields import Field, split_fields
from ifol_fenicsx._forms.weak_form import values_of
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.fingerprint.survey import Survey
from ifol_fenicsx._runtime.collective import extent


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Say how a file's record differs from one that `describe` has made."""
    size = np.ptp(old["box"], axis=0).max()
    same_domain = _close(old["box"], new["box"], 0.03 * size)
    same_domain &= _close(old["volume"], new["volume"], 0.1 * old["volume"])
    same_mesh = same_domain and old["dofs"] == new["dofs"]

    def alike(key: str) -> bool:
        # On another mesh a field is sampled at other points, and dofs that are moments scale.
        rows = zip(old[key], new[key], new["nodal"][key], strict=False)
        return len(old[key]) == len(new[key]) and all(
            _close(a, b, (1e-9 if same_mesh else 0.1) * np.ptp(a) + 1e-9 * np.abs(a).max())
            for a, b, nodal in rows
            if nodal or same_mesh
        )

    found = []
    before, now = (np.concatenate([[], *each["constants"]]) for each in (old, new))
    if old["ufl"] == new["ufl"] and old["form"] != new["form"]:
        found.append("the form has changed")
    elif not _close(before, now, 1e-9 * np.abs(before)) or not alike("functions"):
        found.append("a fixed coefficient has changed")
    if not same_domain:
        found.append("the mesh is of another domain")
    elif not _close(old["held"], new["held"], 0.2 * size):
        found.append("the Dirichlet conditions are in other places")
    if not _close(old.get("slaves", []), new["slaves"], 0.2 * size):
        found.append("the multi-point constraints have changed")
    if old.get("nullspace", 0) != new["nullspace"]:
        found.append("the null space has changed")
    if not alike("values"):
        found.append("a fixed Dirichlet value has changed")
    return found


def describe(problem: DiscreteProblem) -> dict[str, Any]:
    """Describe a problem as those releases did. `nodal` says which rows are values. Collective."""
    weak, comm, ranks = problem.weak, problem.comm, problem.ranks
    names = {problem.unknown: "unknown"} | {c: f"input {n}" for n, c in problem.targets.items()}
    form = _with_updates(problem)
    fixed = [weak.copy_of(c) for c in form.coefficients() if not weak.varies(c)]
    constants = [weak.copy_of(c) for c in form.constants() if c not in names]

    def summary(values: np.ndarray) -> list[float]:
        total, count = ranks.add([values.sum(), values.size])
        return [*extent(comm, values).tolist(), total / count] if count else [0.0, 0.0, 0.0]

    def owned(function: fem.Function) -> np.ndarray:
        dofmap = function.function_space.dofmap
        return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]

    box = extent(comm, weak.mesh.geometry.x)
    probes = box[0] + np.indices((3, 3, 3)).reshape(3, -1).T / 2 * (box[1] - box[0])

    def distances(points: np.ndarray) -> list[float]:
        nearest = extent(comm, np.linalg.norm(points[:, None] - probes, axis=2))[0]
        return np.where(np.isfinite(nearest), nearest, 0.0).tolist()

    held, values, slaves, ties = [], [], [], problem.constraints.ties
    for field in problem.fields:
        x = _places(field)
        for dofs in field.dofs.T:
            mask = ~problem.boundary.free[dofs]
            held.append(distances(x[mask]))
            values.append(summary(problem.boundary.values[dofs[mask]])[:2])
            if ties is not None:
                slaves.append(distances(x[np.isin(dofs, ties.slaves[ties.slaves < ranks.owned])]))
    return {
        "ufl": ufl.__version__,
        "form": _digest(form, names),
        "constants": [np.ravel(values_of(c)).tolist() for c in constants],
        "functions": [summary(owned(function)) for function in fixed],
        "held": held,
        "values": values,
        "slaves": slaves,
        "nullspace": problem.constraints.null.shape[1],
        "box": box.tolist(),
        "volume": Survey(weak.mesh).volume,
        "dofs": int(ranks.add(ranks.owned)),
        "nodal": {
            "functions": [all(map(_are_values, split_fields(f.function_space))) for f in fixed],
            "values": [_are_values(field) for field in problem.fields for _ in field.dofs.T],
        },
    }


def _are_values(field: Field) -> bool:
    return field.nodal or field.element.is_real


def _with_updates(problem: DiscreteProblem) -> ufl.Form:
    """Return a form that holds the states' updates too."""
    states, form = problem.states, problem.form
    if states is None or states.plain:
        return form
    for name in states.names:
        update = states.written[name]
        update = problem.blocks.substitute(update) if problem.blocks else update
        gap = problem.targets[name] - update
        form = form + ufl.inner(gap, gap) * ufl.dx(domain=problem.weak.mesh)
    return form


def _places(field: Field) -> np.ndarray:
    """Return each node of a field; for dofs that are no values at nodes, a cell's centre."""
    if field.nodal:
        return field.space.tabulate_dof_coordinates()
    geometry, places = field.space.mesh.geometry, np.zeros((len(field.dofs), 3))
    places[field.cells] = geometry.x[geometry.dofmaps[0]].mean(axis=1, keepdims=True)
    return places


def _digest(form: ufl.Form, names: dict[Any, str]) -> str:
    """Hash a form's expressions. Unlike UFL's signature, this omits cells, elements and tags."""
    integrals = set()
    for integral in form.integrals():
        hashes: dict[Any, str] = {}
        for node in unique_post_traversal(integral.integrand()):
            parts = [hashes[operand] for operand in node.ufl_operands]
            if isinstance(node, ufl.classes.Sum | ufl.classes.Product | ufl.classes.Inner):
                parts.sort()
            label = type(node).__name__
            if isinstance(node, ufl.classes.MultiIndex):
                parts = [str(i) if isinstance(i, ufl.classes.FixedIndex) else "i" for i in node]
            elif isinstance(node, ufl.classes.RealValue):
                label = f"{float(node):.10g}"
            elif isinstance(node, ufl.Coefficient | ufl.Constant):
                label = names.get(node, label)
            hashes[node] = hashlib.sha256(" ".join([label, *parts]).encode()).hexdigest()
        integrals.add(integral.integral_type() + hashes[integral.integrand()])
    return hashlib.sha256(" ".join(sorted(integrals)).encode()).hexdigest()


def _close(first: Any, second: Any, tolerance: Any) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, 0, tolerance)
