"""One set of subdomain data for each kind of integral, which is all that DOLFINx reads."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.forms import get_integration_domains

from ifol_fenicsx._forms.functions import same_topology
from ifol_fenicsx._forms.quadrature import subdomains
from ifol_fenicsx._runtime.collective import together

_MEASURES = ufl.measure.integral_type_to_measure_name


def combine_tags(form: ufl.Form, msh: mesh.Mesh) -> ufl.Form:
    """Rewrite a form so that each term is integrated where its own measure says. Collective.

    Raises:
        ValueError: If a measure's tags are missing, or of another mesh or dimension.
    """
    integrals = []
    for kind in sorted({integral.integral_type() for integral in form.integrals()}):
        group = form.integrals_by_type(kind)
        given = [each.subdomain_data() for each in group if _ids(each)]
        distinct = list({id(tags): tags for tags in given if tags is not None}.values())
        with together(msh.comm):
            for tags in distinct:
                _check(tags, kind, msh)
        # A measure without tags borrows the others', as in DOLFINx, if that leaves no doubt.
        if len(distinct) != 1 and any(tags is None for tags in given):
            name = _MEASURES[kind]
            raise ValueError(
                f"A term is integrated over a numbered part, as in {name}(1), but its measure has "
                f"no tags. Make it with ufl.Measure({name!r}, mesh, subdomain_data=tags)."
            )
        if len(distinct) > 1:
            integrals += _renumbered(group, kind)
        else:
            integrals += [_with(each, each.subdomain_id(), *distinct) for each in group]
    return ufl.Form(integrals)


def _ids(integral: ufl.Integral) -> list[int]:
    return [i for i in subdomains(integral) if not isinstance(i, str)]


def _with(integral: ufl.Integral, ids: Any, tags: Any = None) -> ufl.Integral:
    # Not `reconstruct`, which cannot take tags away.
    kind, domain = integral.integral_type(), integral.ufl_domain()
    return ufl.Integral(integral.integrand(), kind, domain, ids, integral.metadata(), tags)


def _renumbered(group: tuple[ufl.Integral, ...], kind: str) -> list[ufl.Integral]:
    """Give each pair of tags and a value a new number, in one list of integration entities."""
    numbers: dict[tuple[int, int], int] = {}
    domains: list[tuple[int, np.ndarray]] = []
    integrals = []
    for integral in group:
        tags = integral.subdomain_data()
        for value in _ids(integral):
            if (id(tags), value) not in numbers:
                found = dict(get_integration_domains(fem.IntegralType[kind], tags, [value]))
                numbers[id(tags), value] = len(domains)
                domains.append((len(domains), np.array(found.get(value, []), np.int32).ravel()))
        new = [numbers[id(tags), value] for value in _ids(integral)] or [integral.subdomain_id()]
        integrals += [_with(integral, number, domains) for number in new]
    return integrals


def _check(tags: Any, kind: str, msh: mesh.Mesh) -> None:
    what, top = f"The tags of a measure {_MEASURES[kind]}", msh.topology.dim
    if isinstance(tags, list):
        return
    if not hasattr(tags, "find"):
        raise TypeError(f"{what} must be dolfinx.mesh.MeshTags, not {type(tags).__name__}.")
    if not same_topology(getattr(tags, "_cpp_object", tags).topology, msh.topology._cpp_object):
        raise ValueError(f"{what} are those of another mesh. Make them on the unknown's mesh.")
    dimension = {"cell": top, "ridge": top - 2, "vertex": 0}.get(kind, top - 1)
    if tags.dim != dimension:
        raise ValueError(
            f"{what} mark entities of dimension {tags.dim}, but it integrates over dimension "
            f"{dimension}. Give cell tags to dx, and facet tags to ds and dS."
        )
