"""The derivatives of a steady problem's forms, which UFL finds."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import ufl

from fd_bddc._firedrake import DEGREE, SCHEME, Expression
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls import Symbols
from fd_bddc.problems.form_analysis import (
    derivative,
    holds,
    polynomial_degree,
    substitute,
    switches_on,
    total,
    with_cheapest_rules,
)
from fd_bddc.problems.lagrangian_integrals import LagrangianIntegrals
from fd_bddc.problems.places import Place
from fd_bddc.problems.statement import Statement

#: The parts for y and for p of a trial or a test function. None stands for zero.
Pair = tuple[Expression | None, Expression | None]


class Expansion(LagrangianIntegrals):
    """The integrals of the Lagrangian J + Σ λ G + F(y, u; p) up to second order, about a point.

    The point is the values of `state`, `controls` and `adjoint`. The adjoint appears only in second
    derivatives, so setting it to zero gives the Gauss–Newton model. The methods return forms, and
    take any expressions of the right shapes, such as parts of trial and test functions.
    """

    def __init__(self, statement: Statement) -> None:
        V, controls = statement.V, statement.controls
        self.state, self.controls, self.adjoint = fd.Function(V), Symbols(controls), fd.Function(V)
        # Symbols for two changes of the state, and the test function.
        self._dy, self._dz, self._v = (fd.Function(V) for _ in range(3))
        y, p, us = self.state, self.adjoint, self.controls.functions
        own = {statement.state: y, fd.TestFunction(V): self._v} | dict(
            zip(statement.symbols.functions, us, strict=True))
        super().__init__(statement, own, self.controls.multipliers)
        self._gradient = derivative(self._functionals, y, self._dy)
        self._operator = derivative(self._equation, y, self._dy)
        self._hessian = derivative(self._gradient + self._at_adjoint(self._operator), y, self._dz)
        self.fields = [FieldExpansion(self, place, u)
                       for place, u in zip(controls.fields, self.controls.fields, strict=True)]
        self.numbers = [self._of_number(number) for number in self.controls.numbers]

        unknowns = y, p, *us
        first = total([*(f.control_term for f in self.fields), *(n.equation for n in self.numbers)])
        second = total([self._hessian, *(f.cross + total(f.curvatures) for f in self.fields)])
        multipliers = self.numbers[len(self.numbers) - controls.multipliers:]
        self._classify(
            statement.terms, unknowns, us, bilinear=holds(first, *unknowns),
            nonlinear_equation=holds(self._operator, *unknowns),
            nonlinear_constraints=not all(n.is_affine for n in multipliers),
            beyond_quadratic=holds(second, *unknowns) or not all(n.is_affine for n in self.numbers))
        # A control that cannot be eliminated cell by cell is treated as if its law were implicit.
        self.implicit |= bool(self.numbers) or not all(field.is_flat for field in self.fields)
        self._operator, self._hessian = map(with_cheapest_rules, (self._operator, self._hessian))

    def gradient(self, dy: Expression) -> ufl.Form:
        """(J′ + Σ λ G′) dy."""
        return substitute(self._gradient, {self._dy: dy})

    def equation(self, v: Expression) -> ufl.Form:
        """F(y, u; v)."""
        return substitute(self._equation, {self._v: v})

    def operator(self, dy: Expression, v: Expression) -> ufl.Form:
        """F_y(y, u; v) dy, the paper's Ã."""
        return substitute(self._operator, {self._dy: dy, self._v: v})

    def hessian(self, dy: Expression, dz: Expression) -> ufl.Form:
        """The Lagrangian's second derivative in the state."""
        return substitute(self._hessian, {self._dy: dy, self._dz: dz})

    def _at_adjoint(self, form: ufl.Form) -> ufl.Form:
        """A derivative of F, with the adjoint in place of the test function."""
        return substitute(form, {self._v: self.adjoint})

    def _of_number(self, number: fd.Function) -> "NumberExpansion":
        def by(form: ufl.Form, function: fd.Function, direction: Expression) -> ufl.Form:
            if not holds(form, function):
                return ufl.Form([])
            change = fd.Function(function.function_space())
            return substitute(derivative(form, function, change), {change: direction})

        one, test, controls = ufl.as_ufl(1.0), fd.TestFunction, self.controls
        pull, force = by(self._functionals, number, one), by(self._equation, number, one)
        slope, V = pull + self._at_adjoint(force), self.state.function_space()
        columns = [by(slope, self.state, test(V)), substitute(force, {self._v: test(V)}),
                   *(by(slope, u, test(u.function_space())) for u in controls.fields)]
        corner = [by(slope, other, one) for other in controls.numbers]
        unknowns = self.state, self.adjoint, *controls.functions
        return NumberExpansion(pull, force, list(map(with_cheapest_rules, columns)), corner, not (
            any(holds(form, *unknowns) for form in columns + corner)
            or switches_on(slope, *unknowns)))


@dataclass(frozen=True)
class NumberExpansion:
    """The derivatives by one number, as forms. They go into the border of Newton's matrix."""

    pull: ufl.Form
    """The derivative of J + Σ λ G."""
    equation: ufl.Form
    """The derivative of F."""
    columns: list[ufl.Form]
    """The Lagrangian's mixed derivatives with the state, the adjoint and each field control."""
    corner: list[ufl.Form]
    """The Lagrangian's mixed derivatives with each number."""
    is_affine: bool
    """Whether the `columns` and the `corner` are the same at every point."""


class FieldExpansion:
    """The derivatives by one control that is a field."""

    def __init__(self, whole: Expansion, place: Place, control: fd.Function) -> None:
        self.place, self._dy, self._v = place, whole._dy, whole._v
        self._du = fd.Function(place.space)
        self._others = [fd.Function(u.function_space()) for u in whole.controls.fields]
        self._pull = derivative(whole._functionals, control, self._du)
        self.control_term = derivative(whole._equation, control, self._du)
        slope = self._pull + whole._at_adjoint(self.control_term)
        self.cross = with_cheapest_rules(derivative(slope, whole.state, self._dy))
        self.curvatures = [with_cheapest_rules(derivative(slope, u, change)) for u, change
                           in zip(whole.controls.fields, self._others, strict=True)]
        self.control_term = with_cheapest_rules(self.control_term)
        #: Whether it is DG0, and the Lagrangian has no second derivative by it and any field.
        self.is_flat = isinstance(place, ControlSpace) and not total(self.curvatures).integrals()

    def pull(self, du: Expression) -> ufl.Form:
        """(J_u + Σ λ G_u) du."""
        return substitute(self._pull, {self._du: du})

    def coupling(self, du: Expression, dy: Expression | None, v: Expression | None) -> ufl.Form:
        """F_u(v) du + L_uy[du, dy], where L is the Lagrangian. For Ay − Bu it is −(B du, v)."""
        return self._along(du, [(self.control_term, self._v, v), (self.cross, self._dy, dy)])

    def curvature(self, du: Expression, changes: Sequence[Expression | None]) -> ufl.Form:
        """L_uu[du, changes], for a change of each field."""
        return self._along(du, zip(self.curvatures, self._others, changes, strict=True))

    def _along(self, du: Expression,
               terms: Iterable[tuple[ufl.Form, fd.Function, Expression | None]]) -> ufl.Form:
        """The sum of some forms in the direction du, each with a value put in for its own symbol.

        A form whose value is None is left out.
        """
        return total(substitute(form, {self._du: du, symbol: value})
                     for form, symbol, value in terms if value is not None)

    @cached_property
    def reducible(self) -> bool:
        """Whether the control can be eliminated within a form, as `reduced` does.

        That needs a flat DG0 control, and the midpoint rule must give the exact cell means of
        `coupling`.
        """
        if not (isinstance(self.place, ControlSpace) and self.is_flat):
            return False
        integrals = (self.control_term + self.cross).integrals()
        places = {integral.subdomain_id() for integral in integrals}
        own = {integral.subdomain_id() for integral in self.control_term.integrals()}
        if (self.place.overlapping or "everywhere" in places and len(places) > 1 or places != own
                or len({integral.integral_type() for integral in integrals}) > 1):
            return False
        # Every named scheme is exact for degree 1. Points and weights that are given need not be.
        return all(polynomial_degree(integral) in (0, 1)
                   and isinstance(integral.metadata()[SCHEME], str) for integral in integrals)

    def reduced(self, slopes: list[tuple[Expression, Expression]], trial: Pair,
                test: Pair) -> ufl.Form:
        """The form Σ slope × mean(trial) × mean(test) that results from eliminating the control.

        `slopes` has pairs of a slope du/dm and a direction of the control. The means are the cell
        means of the integrand of `coupling`, for a change of the control in that direction.
        """
        integrals = []
        for factor, direction in slopes:
            left, right = (self.coupling(direction, *pair).integrals() for pair in (trial, test))
            for place, integral in {i.subdomain_id(): i for i in left}.items():
                first, second = (sum(i.integrand() for i in side if i.subdomain_id() == place)
                                 for side in (left, right))
                if any(i.subdomain_id() == place for i in right):
                    integrals.append(integral.reconstruct(factor * first * second,
                                                          metadata={DEGREE: 1, SCHEME: "default"}))
        return ufl.Form(integrals)
