"""Rewrites forms so that they can be differentiated and added without changing their meaning.

What Firedrake makes of an integral depends on the other integrals in its form. Its quadrature rule
depends on the integrands beside it. And an integral with no marker is taken once for each marker
that the form names, so twice where two markers overlap.

Newton's forms mix the integrals of F and J and their derivatives. So `as_assembled` first writes
out what each integral means in the user's form. `addable` then removes whatever would make
Firedrake read a sum of such integrals in another way.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fd_bddc import _firedrake
from fd_bddc._firedrake import DEGREE, SCHEME, Expression, Mesh, Rule
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.form_analysis import polynomial_degree, substitute

_BOUNDARY = "exterior_facet"


def as_assembled(form: ufl.Form, parameters: Mapping[str, Any],
                 as_points: bool = False) -> ufl.Form:
    """Integrals whose values, each taken alone, add up to ``assemble(form)``.

    Each has its rule written in, so its derivatives are those of what is computed. `parameters` and
    `as_points` are those of `_firedrake.Rules`.
    """
    subset = next((i.subdomain_data() for i in form.integrals() if i.subdomain_data() is not None),
                  None)
    integrals: list[ufl.Integral] = []
    for field, block in _firedrake.compiled_blocks(form):
        rules = _firedrake.Rules(block, parameters, as_points)
        plain = ufl.Form([part for integral in block.integrals() for part in _in_places(
            integral, rules[integral], _markers([block], integral.integral_type()))])
        if form.arguments() and len(form.arguments()[0].function_space()) > 1:
            plain = expand_derivatives(substitute(
                plain, {block.arguments()[0]: fd.split(form.arguments()[0])[field]}))
        integrals += plain.integrals()
    return ufl.Form([i.reconstruct(subdomain_data=subset) if i.integral_type() == "cell" else i
                     for i in integrals])


def _in_places(integral: ufl.Integral, rules: dict[int | str, Rule],
               markers: list[int]) -> Iterator[ufl.Integral]:
    """An integral with its `rules` written in, as Firedrake takes it beside these `markers`.

    An integral with no marker may get another rule on each marker, and is then split. Where it is
    taken more than once with one rule, it gets the count as a weight.
    """
    if len(rules) == 1:
        yield integral.reconstruct(metadata=next(iter(rules.values())))
        return
    mesh, kind, rest = integral.ufl_domain(), integral.integral_type(), rules["otherwise"]
    degree = polynomial_degree(integral)

    def is_exact(rule: Rule) -> bool:
        return degree is not None and rule[SCHEME] == "default" and rule[DEGREE] >= degree

    visits, marked = np.array(0), np.array(False)
    for marker in markers:
        inside = _firedrake.covered(mesh, kind, marker)
        marked = marked | inside
        if rules[marker] == rest or is_exact(rules[marker]) and is_exact(rest):
            visits = visits + inside
        else:
            yield integral.reconstruct(subdomain_id=marker, metadata=rules[marker])
    visits = visits + ~marked * 1
    if not anywhere(mesh.comm, visits != 1):
        yield integral.reconstruct(metadata=rest)
    elif anywhere(mesh.comm, visits):
        yield _weighted(integral, _firedrake.entity_values(mesh, kind, visits)).reconstruct(
            metadata=rest)


def addable(forms: Sequence[ufl.Form], boundary: ControlSpace | None,
            mesh: Mesh) -> list[ufl.Form]:
    """Rewrite forms from `as_assembled`, so that a sum of their integrals means just that sum.

    The sum may also hold their derivatives, integrals over a plain dx, and a DG0 control's
    ``integral``. That works if no markers overlap. Markers that do not overlap are kept, since each
    costs only a pass over its own cells. A marker that overlaps is replaced by an indicator, and so
    is a subset. `boundary` is where the DG0 controls on the boundary live, if there are any.
    """
    def indicator(kind: str, place: object) -> Expression:
        return _firedrake.entity_values(mesh, kind, _firedrake.covered(mesh, kind, place))

    of_marker = cache(indicator)  # Not for subsets: PyOP2 calls two of the same size equal.

    def rewrite(change: Callable[[ufl.Integral], list[ufl.Integral]]) -> list[ufl.Form]:
        return [ufl.Form([new for old in form.integrals() for new in change(old)])
                for form in forms]

    def unmarked(integral: ufl.Integral) -> list[ufl.Integral]:
        kind, marker = integral.integral_type(), integral.subdomain_id()
        if integral.subdomain_data() is not None:
            return [_weighted(integral, indicator(kind, integral.subdomain_data()))]
        return [_weighted(integral, of_marker(kind, marker)) if marker in overlapping[kind]
                else integral]

    # A boundary control has no values beyond its markers, so these must stay.
    own = boundary.markers if boundary else ()
    overlapping = {kind: _overlapping(mesh, kind, _markers(forms, kind), own * (kind == _BOUNDARY))
                   for kind in ("cell", _BOUNDARY, "interior_facet")}
    if overlapping[_BOUNDARY].intersection(own):
        overlapping[_BOUNDARY] = set()
        forms = rewrite(partial(_over_markers, *_cover(mesh)))
    forms = rewrite(unmarked)
    # Firedrake adds a plain ds to a marked ds only if both are tied to the same Submesh.
    places = {i.subdomain_id() for form in forms for i in form.integrals_by_type(_BOUNDARY)}
    if boundary and "everywhere" in places and len(places) > 1:
        return [boundary.on_own_cells(form) for form in forms]
    return list(forms)


def _markers(forms: Sequence[ufl.Form], kind: str) -> list[int]:
    return sorted({i.subdomain_id() for form in forms for i in form.integrals_by_type(kind)}
                  - {"everywhere"})


def _weighted(integral: ufl.Integral, weight: Expression) -> ufl.Integral:
    """The integral with a weight, over the whole mesh. Where that is 0, a NaN does no harm."""
    return ufl.Integral(ufl.conditional(weight > 0, weight * integral.integrand(), 0),
                        integral.integral_type(), integral.ufl_domain(), "everywhere",
                        integral.metadata(), None)


def _overlapping(mesh: Mesh, kind: str, markers: list[int], favoured: tuple[int, ...]) -> set[int]:
    """A small set of markers to remove, so that the rest do not overlap.

    The `favoured` ones are kept if they can be.
    """
    if len(markers) < 2:
        return set()
    shared = sum(_firedrake.covered(mesh, kind, marker) * 1 for marker in markers) > 1
    if not anywhere(mesh.comm, shared):
        return set()
    inside = np.array([_firedrake.covered(mesh, kind, marker)[shared] for marker in markers])
    meet = mesh.comm.allreduce((inside @ inside.T).astype(int)) > 0
    kept: list[int] = []
    for i in sorted(range(len(markers)), key=lambda i: (markers[i] not in favoured, meet[i].sum())):
        if not meet[i, kept].any():
            kept.append(i)
    return set(markers) - {markers[i] for i in kept}


def _cover(mesh: Mesh) -> tuple[list[int], Expression]:
    """Markers that cover the boundary, and how many of them each facet has."""
    markers = _firedrake.markers(mesh, _BOUNDARY)
    visits = np.sum([_firedrake.covered(mesh, _BOUNDARY, marker) for marker in markers], axis=0)
    return (markers + [_firedrake.NO_MARKER] * anywhere(mesh.comm, visits == 0),
            _firedrake.entity_values(mesh, _BOUNDARY, np.maximum(visits, 1)))


def _over_markers(markers: list[int], visits: Expression,
                  integral: ufl.Integral) -> list[ufl.Integral]:
    """A plain ds, rewritten as a sum over the markers of `_cover`.

    Integrals that all have markers can be added even if these overlap.
    """
    if (integral.integral_type(), integral.subdomain_id()) != (_BOUNDARY, "everywhere"):
        return [integral]
    return [integral.reconstruct(integral.integrand() / visits, subdomain_id=marker)
            for marker in markers]
