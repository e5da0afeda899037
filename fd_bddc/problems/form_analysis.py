"""Questions about UFL forms, and the choice of their quadrature rules."""

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients, extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from fd_bddc._firedrake import Expression, Mesh

_DEGREE = "quadrature_degree"
_POLYNOMIAL_OPERATORS = (
    classes.Sum, classes.Product, classes.Indexed, classes.IndexSum, classes.ComponentTensor,
    classes.ListTensor, classes.Grad, classes.Variable, classes.Restricted, classes.Conj)


def holds(form: ufl.Form, *functions: ufl.Coefficient) -> bool:
    return not set(functions).isdisjoint(form.coefficients())


def switches_on(form: ufl.Form, function: ufl.Coefficient) -> bool:
    """Whether a condition holds the function. UFL's derivative does not see such a jump."""
    return any(function in extract_coefficients(condition)
               for condition in extract_type(form, classes.Condition))


def is_affine(mesh: Mesh) -> bool:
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
    return all(map(is_cellwise_constant,
                   operands[1:] if isinstance(node, classes.Division) else operands))


def with_fixed_rules(form: ufl.Form) -> ufl.Form:
    """The form, with the quadrature degrees written in that Firedrake would estimate.

    Its derivatives then keep them, and so are the derivatives of what is computed.
    """
    def is_free(integral: ufl.Integral) -> bool:
        return _DEGREE not in integral.metadata() and isinstance(
            integral.metadata().get("quadrature_rule", ""), str)

    estimates = {integral: estimate_total_polynomial_degree(integral.integrand())
                 + compute_integrand_scaling_factor(integral)[1]
                 for integral in form.integrals() if is_free(integral)}

    def shared_degree(integral: ufl.Integral) -> int:
        """Firedrake adds up the integrands of one place before it estimates."""
        return max(degree for other, degree in estimates.items()
                   if other.integral_type() == integral.integral_type()
                   and other.metadata() == integral.metadata()
                   and other.subdomain_id() in (integral.subdomain_id(), "everywhere"))

    return ufl.Form([_with_degree(integral, shared_degree(integral)) if is_free(integral)
                     else integral for integral in form.integrals()])


def with_cheapest_rules(form: ufl.Form) -> ufl.Form:
    """The form, with a lower quadrature degree wherever that is still exact."""
    def lowered(integral: ufl.Integral) -> ufl.Integral:
        degree, metadata = polynomial_degree(integral), integral.metadata()
        if (degree is None or metadata.get("quadrature_rule", "default") != "default"
                or not isinstance(metadata.get(_DEGREE), int)):
            return integral
        return _with_degree(integral, min(max(degree, 1), metadata[_DEGREE]))

    return ufl.Form([lowered(integral) for integral in form.integrals()])


def _with_degree(integral: ufl.Integral, degree: int) -> ufl.Integral:
    return integral.reconstruct(metadata=integral.metadata() | {_DEGREE: degree})
