"""The derivatives of a problem's forms, which UFL finds."""

from functools import cached_property

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from fd_bddc._firedrake import DEGREE, SCHEME, Expression
from fd_bddc.problems.form_analysis import (
    holds,
    polynomial_degree,
    substitute,
    switches_on,
    with_cheapest_rules,
)
from fd_bddc.problems.statement import Statement


def derivative(form: ufl.Form, function: fd.Function, direction: fd.Function) -> ufl.Form:
    """The Gateaux derivative, which has no integrals if it is zero."""
    if not holds(form, function):
        return ufl.Form([])
    found = expand_derivatives(ufl.derivative(form, function, direction))
    return found if isinstance(found, ufl.Form) else ufl.Form([])


class Expansion:
    """The terms of the Lagrangian J(y) + F(y, u; p) up to second order, about a point.

    The point is the values of `state`, `control` and `adjoint`. The last appears only in the
    second derivatives of F, so setting it to zero gives the Gauss–Newton model. The methods take
    any expressions of the right shapes, such as parts of trial and test functions.
    """

    def __init__(self, statement: Statement) -> None:
        V, U = statement.V, statement.control_space.space
        self.state, self.control, self.adjoint = fd.Function(V), fd.Function(U), fd.Function(V)
        # Symbols for two changes of the state, one of the control, and the test function.
        self._dy, self._dz, self._v = (fd.Function(V) for _ in range(3))
        self._du = fd.Function(U)
        y, u, p = self.state, self.control, self.adjoint
        own = {statement.state: y, statement.control: u, fd.TestFunction(V): self._v}
        J, F0, F1 = (substitute(form, own) for form in (
            statement.objective, statement.equation, statement.control_term))

        #: J at the point.
        self.objective = J
        self._equation = F0 + F1
        self._gradient = derivative(J, y, self._dy)
        self._operator = derivative(self._equation, y, self._dy)
        self._control_term = substitute(F1, {u: self._du})
        self._cross = substitute(derivative(self._control_term, y, self._dy), {self._v: p})
        misfit = derivative(self._gradient, y, self._dz)
        self._hessian = misfit + substitute(derivative(self._operator, y, self._dz), {self._v: p})
        #: Whether J is quadratic.
        self.quadratic = not (holds(misfit, y) or switches_on(J, y))
        #: Whether F is affine too. The expansion about any point is then the problem itself.
        self.exact = self.quadratic and not (
            holds(self._operator, y, u) or switches_on(self._equation, y))
        #: Whether the control multiplies the state.
        self.bilinear = bool(self._cross.integrals())
        self._overlapping = statement.control_space.overlapping
        self._shape = statement.control_space.shape
        self._operator, self._control_term, self._cross, self._hessian = map(
            with_cheapest_rules, (self._operator, self._control_term, self._cross, self._hessian))

    def gradient(self, dy: Expression) -> ufl.Form:
        """J′(y) dy."""
        return substitute(self._gradient, {self._dy: dy})

    def equation(self, v: Expression) -> ufl.Form:
        """F(y, u; v)."""
        return substitute(self._equation, {self._v: v})

    def operator(self, dy: Expression, v: Expression) -> ufl.Form:
        """F_y(y, u; v) dy, the paper's Ã."""
        return substitute(self._operator, {self._dy: dy, self._v: v})

    def hessian(self, dy: Expression, dz: Expression) -> ufl.Form:
        """(J″(y) + F_yy(y, u; p))[dy, dz]."""
        return substitute(self._hessian, {self._dy: dy, self._dz: dz})

    def coupling(self, du: Expression, dy: Expression | None, v: Expression | None) -> ufl.Form:
        """F_u(y; v) du + F_uy(y; p)[du, dy], where None is zero. For Ay − Bu it is −(B du, v)."""
        terms = (self._control_term, self._v, v), (self._cross, self._dy, dy)
        return sum((substitute(form, {self._du: du, symbol: value})
                    for form, symbol, value in terms if value is not None), ufl.Form([]))

    @cached_property
    def reducible(self) -> bool:
        """Whether the midpoint rule gives the cell means of `coupling`, as `reduced` assumes."""
        integrals = (self._control_term + self._cross).integrals()
        places = {integral.subdomain_id() for integral in integrals}
        # Every named scheme is exact for degree 1. Points and weights that are given need not be.
        return not (self._overlapping or "everywhere" in places and len(places) > 1) and all(
            polynomial_degree(integral) in (0, 1) and isinstance(integral.metadata()[SCHEME], str)
            for integral in integrals)

    def reduced(self, slope: list[Expression], trial: tuple[Expression | None, Expression | None],
                test: tuple[Expression | None, Expression | None]) -> ufl.Form:
        """The sum over the control's components of slope × mean(trial) × mean(test).

        The means are those of the integrand of `coupling`, for a unit change of the component.
        """
        units = ufl.unit_vectors(*self._shape) if self._shape else [ufl.as_ufl(1.0)]
        integrals = []
        for factor, unit in zip(slope, units, strict=True):
            left, right = (self.coupling(unit, *pair).integrals() for pair in (trial, test))
            for place, integral in {i.subdomain_id(): i for i in left}.items():
                first, second = (sum(i.integrand() for i in side if i.subdomain_id() == place)
                                 for side in (left, right))
                if any(i.subdomain_id() == place for i in right):
                    integrals.append(integral.reconstruct(factor * first * second,
                                                          metadata={DEGREE: 1, SCHEME: "default"}))
        return ufl.Form(integrals)
