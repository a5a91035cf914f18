"""Marks of the cells, facets, edges or vertices that integrals are taken over."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.forms import get_integration_domains

from ifol_fenicsx._forms.region import locate
from ifol_fenicsx._problem.fingerprint.marks import Mark, checksum
from ifol_fenicsx._problem.fingerprint.outline import Cloud
from ifol_fenicsx._problem.fingerprint.survey import Boxes, Survey

# A part that is chosen by its nodes' coordinates can lack a whole cell at its rim.
_REACH = 1.5


class Regions:
    """Marks where the integrals of a form are taken. Every method is collective."""

    def __init__(self, survey: Survey, msh: mesh.Mesh, form: ufl.Form) -> None:
        self._survey, self._mesh, self._form = survey, msh, form
        self._marks: dict[tuple[Any, ...], Mark] = {}

    def domain(self) -> Mark:
        """Mark all cells."""
        return self.of((1 * ufl.dx(self._mesh)).integrals())

    def of(self, integrals: Sequence[ufl.Integral]) -> Mark:
        """Mark some integrals of one kind together."""
        kind = integrals[0].integral_type()
        parts = [(each.subdomain_id(), self._tags(each)) for each in integrals]
        key = kind, *((ids, id(tags)) for ids, tags in parts)
        if key not in self._marks:
            entities = np.concatenate([self._entities(kind, *part) for part in parts])
            # DOLFINx takes either cell for the side "+", unless the user lists the pairs.
            self._marks[key] = self._mark(
                kind, entities, any(isinstance(t, list) for _, t in parts)
            )
        return self._marks[key]

    def _tags(self, integral: ufl.Integral) -> Any:
        """Return an integral's tags. One that needs some and has none borrows the others'."""
        if integral.subdomain_id() == "everywhere":
            return None
        others = self._form.integrals_by_type(integral.integral_type())
        numbered = (each for each in (integral, *others) if each.subdomain_id() != "everywhere")
        return next((t for t in map(ufl.Integral.subdomain_data, numbered) if t is not None), None)

    def _entities(self, kind: str, ids: Any, tags: Any) -> np.ndarray:
        """Return rows of a cell and the number of an entity in it; on a dS, two of those."""
        ids = ("otherwise",) if ids == "everywhere" else ids if isinstance(ids, tuple) else (ids,)
        if kind in ("cell", "exterior_facet", "interior_facet"):
            return locate(self._mesh, kind, ids, tags)
        found = get_integration_domains(fem.IntegralType[kind], tags, list(ids))
        pairs = [np.zeros(0, np.int32), *(np.ravel(each) for i, each in found if i in ids)]
        return np.concatenate(pairs).reshape(-1, 2)

    def _mark(self, kind: str, entities: np.ndarray, sided: bool) -> Mark:
        survey, cells = self._survey, entities[:, 0]
        if kind == "cell":
            hashes, boxes = survey.inner_noise(cells), survey.boxes.of(cells)
            points = boxes.centres
        else:
            vertices = basix.geometry(survey.cell)
            topology = basix.topology(survey.cell)[{"vertex": 0, "ridge": -3}.get(kind, -2)]
            middles = np.array([vertices[each].mean(axis=0) for each in topology])
            hashes = survey.at(survey.noise, cells, middles, entities[:, 1])
            if sided:
                hashes += survey.inner_noise(cells)
            corners = np.array([np.resize(each, max(map(len, topology))) for each in topology])
            x = [survey.at(survey.x, cells, vertices, each[entities[:, 1]]) for each in corners.T]
            boxes = Boxes(cells, (np.min(x, axis=0) + np.max(x, axis=0)) / 2, np.ptp(x, axis=0))
            points = np.hstack(x)
        mark = checksum(survey.comm, survey.turns, hashes, np.ones((1, len(cells))))
        return mark | {"places": [Cloud(survey, points, boxes, _REACH).places()]}
