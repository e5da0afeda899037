"""Questions about UFL forms, and small changes to them."""

from collections.abc import Iterable, Mapping

import ufl
from ufl import classes
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_coefficients,
    extract_type,
)
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.replace import Replacer
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from fd_bddc._firedrake import DEGREE, SCHEME, Expression, Mesh

_POLYNOMIAL_OPERATORS = (
    classes.Sum, classes.Product, classes.Indexed, classes.IndexSum, classes.ComponentTensor,
    classes.ListTensor, classes.Grad, classes.Variable, classes.Restricted, classes.Conj)


def substitute(form: ufl.Form, mapping: Mapping[Expression, Expression]) -> ufl.Form:
    """``ufl.replace``, for a form that has no derivative left to expand."""
    return map_integrand_dags(Replacer(mapping), form) if form.integrals() else form


def substitute_in(expression: Expression, mapping: Mapping[Expression, Expression]) -> Expression:
    """`substitute` for an expression."""
    return map_expr_dag(Replacer(mapping), ufl.as_ufl(expression))


def holds(form: ufl.Form, *functions: ufl.Coefficient) -> bool:
    """Whether a form depends on any of the functions."""
    return not set(functions).isdisjoint(form.coefficients())


def derivative(form: ufl.Form, function: ufl.Coefficient, direction: ufl.Coefficient) -> ufl.Form:
    """The Gateaux derivative, which has no integrals if it is zero."""
    if not holds(form, function):
        return ufl.Form([])
    found = expand_derivatives(ufl.derivative(form, function, direction))
    return found if isinstance(found, ufl.Form) else ufl.Form([])


def total(forms: Iterable[ufl.Form]) -> ufl.Form:
    """The sum of some forms. Unlike ``sum``, it gives a form even if there are none."""
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def switches_on(form: ufl.Form, *functions: ufl.Coefficient) -> bool:
    """Whether a conditional's test holds one of the functions.

    The form may then jump, and UFL's derivative does not see that.
    """
    return any(not set(functions).isdisjoint(extract_coefficients(condition))
               for condition in extract_type(form, classes.Condition))


def is_affine(mesh: Mesh) -> bool:
    """Whether the cells are straight simplices."""
    return mesh.ufl_cell().is_simplex and mesh.coordinates.ufl_element().degree() == 1


def polynomial_degree(integral: ufl.Integral) -> int | None:
    """The integrand's degree if it is a polynomial on each cell, and else None.

    Its derivatives must have been expanded.
    """
    if not is_affine(integral.ufl_domain()) or not all(
            map(_keeps_polynomials, unique_pre_traversal(integral.integrand()))):
        return None
    return estimate_total_polynomial_degree(integral.integrand())


def _keeps_polynomials(node: Expression) -> bool:
    """Whether a node is a polynomial on each cell, provided that its operands are."""
    if isinstance(node, classes.FormArgument):
        element = node.ufl_element()
        return all(part.family() in ("Lagrange", "Discontinuous Lagrange", "Real")
                   and part.variant() in (None, "spectral", "equispaced", "integral")
                   for field in element.sub_elements or [element]
                   for part in field.sub_elements or [field])
    if isinstance(node, (classes.Terminal, *_POLYNOMIAL_OPERATORS)):
        return True
    operands = node.ufl_operands
    if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue):
        return int(operands[1]) >= 0 or is_cellwise_constant(operands[0])
    if isinstance(node, classes.Conditional):
        return True  # Its condition is a node too, and passes only if it is constant on each cell.
    return all(map(is_cellwise_constant,
                   operands[1:] if isinstance(node, classes.Division) else operands))


def with_cheapest_rules(form: ufl.Form) -> ufl.Form:
    """The form, with a lower quadrature degree wherever that is still exact."""
    def lowered(integral: ufl.Integral) -> ufl.Integral:
        degree, rule = polynomial_degree(integral), integral.metadata()
        if degree is None or rule.get(SCHEME) != "default" or not isinstance(rule.get(DEGREE), int):
            return integral
        return integral.reconstruct(metadata=rule | {DEGREE: min(max(degree, 1), rule[DEGREE])})

    return ufl.Form([lowered(integral) for integral in form.integrals()])
