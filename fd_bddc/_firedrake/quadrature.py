"""The quadrature rules that ``assemble`` gives the integrals of a form."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import firedrake as fd
import ufl
from firedrake.formmanipulation import split_form
from tsfc.kernel_interface.common import set_quad_rule
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients, preprocess_form
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.domain_analysis import build_integral_data, group_form_integrals
from ufl.utils.sorting import canonicalize_metadata

DEGREE, SCHEME, CAP = "quadrature_degree", "quadrature_rule", "max_quadrature_degree"
_UNSET = {DEGREE: "auto", SCHEME: "auto", CAP: 10 ** 6}
#: An integral's metadata, with its degree and its scheme.
Rule = dict[str, Any]


def quadrature_parameters() -> dict[str, Any]:
    """What ``parameters["form_compiler"]`` now says of quadrature."""
    return {key: fd.parameters["form_compiler"].get(key, unset) for key, unset in _UNSET.items()}


def compiled_blocks(form: ufl.Form) -> Iterator[tuple[int, ufl.Form]]:
    """The forms that are compiled apart, one for each field of a mixed test function.

    Each comes with its field's number. It has that field's own test function, and no derivative
    left to expand.
    """
    for indices, block in split_form(form):
        if isinstance(block, ufl.Form) and (block := preprocess_form(block, False)).integrals():
            yield indices[0] if indices else 0, block


class Rules:
    """The quadrature rule that Firedrake gives each integral in one of the `compiled_blocks`.

    Firedrake adds up the integrands that have the same place and metadata, and finds one rule for
    their sum. An integral with no marker has a place in each marker that the block names, and in
    the rest of the mesh, which is called "otherwise".
    """

    def __init__(self, block: ufl.Form, parameters: Mapping[str, Any], as_points: bool) -> None:
        """With `as_points` a rule holds its points and weights, in place of a scheme's name."""
        given = {key: value for key, value in parameters.items()
                 if value not in ("auto", "default", None, -1, "-1")}
        self._rules: dict[object, dict[int | str, Rule]] = {}
        grouped = group_form_integrals(block, block.ufl_domains())
        for kernel in build_integral_data(grouped.integrals()):
            functions = [*block.arguments(), kernel.domain.coordinates,
                         *(f for i in kernel.integrals for f in extract_coefficients(i))]
            for integral in kernel.integrals:
                rule = _rule(integral, given | integral.metadata(), functions)
                if as_points:
                    set_quad_rule(rule, kernel.domain.ufl_cell(), kernel.integral_type, functions)
                    rule[SCHEME] = copy(rule[SCHEME])
                    rule[SCHEME].ufl_signature = repr(rule[SCHEME])
                self._rules.setdefault(_key(integral), {}).update(
                    dict.fromkeys(kernel.subdomain_id, rule))

    def __getitem__(self, integral: ufl.Integral) -> dict[int | str, Rule]:
        """The rule in each place where the integral runs."""
        rules, marker = self._rules[_key(integral)], integral.subdomain_id()
        return rules if marker == "everywhere" else {marker: rules[marker]}


def with_own_rules(form: ufl.Form) -> ufl.Form:
    """The form, with rules that neither other integrals nor ``parameters`` can change.

    Each integral keeps the degree and the scheme that it names, or else gets Firedrake's estimate.
    """
    return ufl.Form([integral.reconstruct(metadata=_rule(integral, integral.metadata(), []))
                     for integral in preprocess_form(form, False).integrals()])


def is_macro(function: fd.Function) -> list[bool]:
    """For each field, whether its element splits the cells into smaller ones.

    If so, the quadrature rules of all integrals in the same element kernel are split too.
    """
    return [V.ufl_element().family() != "Real" and V.finat_element.complex.is_macrocell()
            for V in function.function_space()]


def _key(integral: ufl.Integral) -> object:
    return integral.integral_type(), canonicalize_metadata(integral.metadata())


def _rule(integral: ufl.Integral, wishes: Rule, functions: list[fd.Function]) -> Rule:
    """An integral's rule, from the metadata and parameters in `wishes`.

    A given degree comes first, then the rule of a Quadrature element among the `functions`, and
    then Firedrake's estimate.
    """
    rule = {SCHEME: "default"} | {key: value for key, value in wishes.items() if key != CAP}
    if DEGREE in rule:
        return rule
    elements = [V.ufl_element() for function in functions for V in function.function_space()]
    own = {(e.degree(), e.quadrature_scheme() or "default") for e in elements
           if e.family() in ("Quadrature", "Boundary Quadrature")}
    if len(own) > 1:
        raise ValueError("A form holds Functions of Quadrature spaces with different rules. Give "
                         "each one's integral its degree, as in dx(degree=2).")
    if own:
        return rule | dict(zip((DEGREE, SCHEME), own.pop(), strict=True))
    degree = (estimate_total_polynomial_degree(integral.integrand())
              + compute_integrand_scaling_factor(integral)[1])
    return rule | {DEGREE: min(degree, wishes.get(CAP, degree))}
