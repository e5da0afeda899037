"""What the expansions of a steady problem and of a time step share."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import ufl

from fd_bddc._firedrake import Expression
from fd_bddc.problems.form_analysis import holds, substitute, switches_on, total
from fd_bddc.problems.statement import Statement
from fd_bddc.problems.terms import Kind, Term


class LagrangianIntegrals:
    """The integrals of J + Σ λ G + F, and how nonlinear they are.

    A subclass differentiates the integrals, and then calls `_classify` to set the flags.
    """

    bilinear: bool
    """Whether a control multiplies the state in F, or F is not affine in the controls."""
    affine_equation: bool
    """Whether F is affine in the state and the controls together."""
    affine_constraints: bool
    """Whether each G is affine."""
    exact: bool
    """Whether F and each G are affine and J is quadratic. The expansion to second order about any
    point is then the problem itself."""
    implicit: bool
    """Whether the argument of the controls' law depends on the controls themselves."""

    def __init__(self, statement: Statement, own: Mapping[Expression, Expression],
                 multipliers: Sequence[fd.Function]) -> None:
        """`own` maps the statement's unknowns and test function to the Functions that stand for
        them here. The `multipliers` stand for each λ."""
        #: J.
        self.objective = substitute(statement.objective, own)
        self._equation = substitute(statement.equation, own)
        # The cost at the end of time has no constraints, though it shares the steps' multipliers.
        self._constraints = total(
            ufl.Form([i.reconstruct(multiplier * i.integrand()) for i in substitute(
                statement.constraints[owner], own).integrals()])
            for multiplier, owner in zip(multipliers, statement.owners, strict=False))
        self._functionals = total([self.objective, self._constraints])

    @property
    def whole(self) -> ufl.Form:
        """J + F + Σ λ G, as one form."""
        return total([self.objective, self._equation, self._constraints])

    def _classify(self, terms: Sequence[Term], unknowns: Sequence[fd.Function],
                  controls: Sequence[fd.Function], *, bilinear: bool, nonlinear_equation: bool,
                  nonlinear_constraints: bool, beyond_quadratic: bool) -> None:
        """Set the flags. The keywords say what the derivatives of the integrals have shown.

        Here that is joined with what these cannot show: the `terms`, and the conditions that hold
        one of the `unknowns`, whose jumps UFL's derivative does not see.
        """
        F, functionals = self._equation, self._functionals
        nonlinear = set().union(*(term.nonlinear for term in terms))
        self.bilinear = bilinear or any(term.is_bilinear for term in terms)
        self.affine_equation = not (self.bilinear or nonlinear_equation or switches_on(F, *unknowns)
                                    or Kind.ADJOINT in nonlinear)
        self.affine_constraints = not (nonlinear_constraints or Kind.MULTIPLIER in nonlinear)
        self.exact = self.affine_equation and not (
            beyond_quadratic or nonlinear or switches_on(functionals, *unknowns))
        self.implicit = holds(functionals, *controls) or switches_on(F, *controls)
