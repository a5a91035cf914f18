"""A kernel for each quadrature rule, where FFCx cannot put them in one.

FFCx takes whatever it evaluates at a single point to be constant in the cell, and then reuses that
value at the points of the kernel's other rules. On facets it cannot mix given points with its own.
It makes a kernel for each subdomain, so each rule gets subdomains of its own.
"""

import numpy as np
import ufl
from dolfinx import mesh
from ufl.utils.sorting import canonicalize_metadata

from ifol_fenicsx._forms.quadrature import reference_cell, rule, subdomains
from ifol_fenicsx._forms.region import locate


def separate_rules(form: ufl.Form) -> ufl.Form:
    """Rewrite a pinned form so that FFCx assembles each term with its own rule. Collective."""
    integrals: list[ufl.Integral] = []
    for kind in sorted({integral.integral_type() for integral in form.integrals()}):
        group = form.integrals_by_type(kind)
        integrals += _separated(group, kind) if _clash(group) else group
    return ufl.Form(integrals)


def _clash(group: tuple[ufl.Integral, ...]) -> bool:
    cell = reference_cell(group[0])
    if cell is None or len({canonicalize_metadata(each.metadata()) for each in group}) == 1:
        return False
    given = any(each.metadata().get("quadrature_rule") == "custom" for each in group)
    return given or any(len(rule(each, cell)[1]) == 1 for each in group)


def _separated(group: tuple[ufl.Integral, ...], kind: str) -> list[ufl.Integral]:
    domain = group[0].ufl_domain()
    msh = mesh.Mesh(domain.ufl_cargo(), domain)
    numbers: dict[tuple, int] = {}
    entities: list[tuple[int, np.ndarray]] = []
    integrals = []
    for integral in group:
        for old in subdomains(integral):
            key = old, canonicalize_metadata(integral.metadata())
            if key not in numbers:
                ids = ("otherwise" if old == "everywhere" else old,)
                found = locate(msh, kind, ids, integral.subdomain_data())
                numbers[key] = len(entities)
                entities.append((len(entities), found.ravel()))
            integrals.append(
                integral.reconstruct(subdomain_id=numbers[key], subdomain_data=entities)
            )
    return integrals
