"""Quadrature rules, chosen as FFCx chooses them and then held fixed.

FFCx sums the terms that share a measure. The sum takes the rule of a quadrature element in it, or
else the measure's degree or an estimate, on the sub-cells of a macro test function. Any of those
can change when terms are merged, split or differentiated, and a derivative with another rule is not
that of the discrete form. So each term's rule is written into its measure before any of that.
"""

import zlib
from collections.abc import Iterable
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import compute_form_data, extract_elements
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.formdata import FormData
from ufl.finiteelement import AbstractFiniteElement
from ufl.utils.sorting import canonicalize_metadata

from ifol_fenicsx._forms.fields import leaves

type Rule = tuple[np.ndarray, np.ndarray]
"""Points on a reference cell or facet, and their weights."""

type Metadata = dict[str, Any]

_STANDARD = basix.PolysetType.standard


def lower(form: ufl.Form) -> FormData:
    """Pull a form back to the reference cell, with the flags that FFCx uses."""
    return compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(ufl.classes.Jacobian,),
        do_append_everywhere_integrals=False,
    )


def pin_rules(form: ufl.Form, added: int = 0) -> ufl.Form:
    """Write into each integral the rule that DOLFINx would give it. A second call changes nothing.

    Args:
        form: The form.
        added: What to add to an estimated degree.
    """
    if form.empty():
        return form
    groups: dict[tuple, list[ufl.Integral]] = {}
    for integral in form.integrals():
        for number in subdomains(integral):
            key = _measure(form, integral, number)
            groups.setdefault(key, []).append(integral.reconstruct(subdomain_id=number))
    polyset = polyset_of(argument.ufl_element() for argument in form.arguments())
    chosen = {key: _choose(ufl.Form(each), added, polyset) for key, each in groups.items()}
    pinned = []
    for integral in form.integrals():
        # A term over dx((1, 2)) stays whole, unless its parts have different rules.
        rules = {n: chosen[_measure(form, integral, n)] for n in subdomains(integral)}
        if len(set(map(canonicalize_metadata, rules.values()))) == 1:
            pinned.append(integral.reconstruct(metadata=next(iter(rules.values()))))
        else:
            pinned += [integral.reconstruct(subdomain_id=n, metadata=m) for n, m in rules.items()]
    return ufl.Form(pinned)


def polyset_of(elements: Iterable[AbstractFiniteElement]) -> basix.PolysetType:
    """Return the polynomials that hold some elements: piecewise ones, if any is a macro element."""
    found = {
        leaf.polyset_type for each in elements for leaf in leaves(each) if not leaf.is_quadrature
    }
    return next(iter(found - {_STANDARD}), _STANDARD)


def subdomains(integral: ufl.Integral) -> tuple[int | str, ...]:
    """Return the numbers of an integral's subdomains, or "everywhere" alone."""
    ids = integral.subdomain_id()
    return ids if isinstance(ids, tuple) else (ids,)


def reference_cell(integral: ufl.Integral) -> basix.CellType | None:
    """Return the shape of an integral's cells or facets; None for others, or for two shapes."""
    cell = integral.ufl_domain().ufl_coordinate_element().cell_type
    if integral.integral_type() == "cell":
        return cell
    shapes = set(basix.cell.subentity_types(cell)[-2])
    on_facets = integral.integral_type() in ("exterior_facet", "interior_facet")
    return shapes.pop() if on_facets and len(shapes) == 1 else None


def rule(
    integral: ufl.Integral, cell: basix.CellType, polyset: basix.PolysetType = _STANDARD
) -> Rule:
    """Return the rule of a pinned integral on a reference cell or facet."""
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "vertex":
        points = np.asarray(basix.cell.geometry(cell))
        return points, np.full(len(points), basix.cell.volume(cell) / len(points))
    kind = basix.quadrature.string_to_type(scheme)
    points, weights = basix.make_quadrature(cell, metadata["quadrature_degree"], kind, polyset)
    return np.asarray(points), np.asarray(weights)


def explicit(points: np.ndarray, weights: np.ndarray) -> Metadata:
    """Return the metadata of a measure that has this rule."""
    return {
        "quadrature_rule": "custom",
        "quadrature_points": points,
        "quadrature_weights": weights,
        # UFL tells arrays apart by how they print, which NumPy may round or cut short.
        "checksum": zlib.crc32(np.c_[points, weights].tobytes()),
    }


def _measure(form: ufl.Form, integral: ufl.Integral, number: int | str) -> tuple:
    """Return what the terms have in common that FFCx sums on one subdomain."""
    kind = integral.integral_type()
    given = {id(each.subdomain_data()) for each in form.integrals_by_type(kind)} - {id(None)}
    tags = id(integral.subdomain_data()) if len(given) > 1 and number != "everywhere" else None
    return kind, number, tags, canonicalize_metadata(integral.metadata())


def _choose(terms: ufl.Form, added: int, polyset: basix.PolysetType) -> Metadata:
    """Return the metadata that fixes the rule of some terms with one measure."""
    first = terms.integrals()[0]
    metadata = dict(first.metadata())
    if (own := _rule_of_elements(terms)) is not None:
        return explicit(*own)
    if metadata.get("quadrature_rule") == "custom":
        return metadata
    if metadata.get("quadrature_degree", -1) < 0:
        estimates = [
            int(np.max(integral.metadata()["estimated_polynomial_degree"]))
            for data in lower(terms).integral_data
            for integral in data.integrals
        ]
        metadata["quadrature_degree"] = max(estimates, default=0) + added
    macro = polyset_of(extract_elements(terms)) != _STANDARD
    if macro and (cell := reference_cell(first)) is not None:
        return explicit(*rule(first.reconstruct(metadata=metadata), cell, polyset))
    return metadata


def _rule_of_elements(terms: ufl.Form) -> Rule | None:
    """Return the rule of the quadrature elements in some terms, if they have any."""
    if not any(element.has_custom_quadrature for element in extract_elements(terms)):
        return None
    # A derivative that is yet to be worked out may drop them.
    elements = extract_elements(preprocess_form(terms, complex_mode=False))
    rules = [element.custom_quadrature() for element in elements if element.has_custom_quadrature]
    if rules and terms.integrals()[0].integral_type() != "cell":
        raise ValueError(
            "A quadrature Function has values inside the cells only, so only dx can integrate it. "
            "Interpolate it in a discontinuous space for ds and dS."
        )
    if not all(same_rule(rules[0], each) for each in rules):
        raise ValueError(
            "Terms with one measure have quadrature Functions of different rules. Give them one "
            "element, or give each term the degree of its own element, as in dx(degree=2)."
        )
    return rules[0] if rules else None


def same_rule(first: Rule, second: Rule) -> bool:
    """Return whether two rules agree, to rounding."""
    pairs = zip(first, second, strict=True)
    return all(a.shape == b.shape and np.allclose(a, b, 0, 1e-12) for a, b in pairs)
