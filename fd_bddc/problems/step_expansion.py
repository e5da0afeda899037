"""The derivatives of one time step's Lagrangian, J + Σ λ G + F(p), which UFL finds."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import firedrake as fd
import ufl

from fd_bddc.problems.form_analysis import (
    derivative,
    holds,
    substitute,
    switches_on,
    total,
    with_cheapest_rules,
)
from fd_bddc.problems.lagrangian_integrals import LagrangianIntegrals
from fd_bddc.problems.places import NumberSpace, Place
from fd_bddc.problems.statement import Statement

#: A step's unknowns come in *groups*, which have these indices: the state's θ-average, its time
#: derivative, the adjoint, then each field control, and last one group for all numbers.
STATE, RATE, ADJOINT, FIRST_CONTROL = range(4)


@dataclass(frozen=True, eq=False)
class Unknown:
    """A Function in a step's forms, and its group. For a number, `slot` is its index in that."""

    function: fd.Function
    group: int
    slot: int | None = None


class StepExpansion(LagrangianIntegrals):
    """The first and second derivatives of a step's integrals, by each of its `unknowns`.

    The Functions of the unknowns are scratch space for the point. The forms lack the statement's
    `terms`.
    """

    def __init__(self, statement: Statement, rate: fd.Function) -> None:
        self.statement, V, symbols = statement, statement.V, statement.symbols
        y, p = fd.Function(V), fd.Function(V)
        self.numbers = FIRST_CONTROL + len(symbols.fields)
        self.unknowns = [
            *(Unknown(f, group) for group, f in enumerate([y, rate, p, *symbols.fields])),
            *(Unknown(f, self.numbers, slot) for slot, f in enumerate(symbols.numbers))]
        super().__init__(statement, {statement.state: y, fd.TestFunction(V): p},
                         symbols.multipliers)
        #: The derivative by each unknown, and by each pair (row, column) whose row does not come
        #: before its column. A form has a test or trial function for each field that it is taken
        #: by. Derivatives that are zero are left out.
        self.first: dict[Unknown, ufl.Form] = {}
        self.second: dict[tuple[Unknown, Unknown], ufl.Form] = {}
        self._differentiate(total([self._functionals, self._equation]))

        everything = [unknown.function for unknown in self.unknowns]
        multipliers = self.unknowns[len(self.unknowns) - len(statement.owners):]
        curved = [pair for pair, form in self.second.items() if holds(form, *everything)]
        in_equation = [{row.group, column.group} for row, column in curved
                       if ADJOINT in (row.group, column.group)]
        self._classify(
            statement.terms, everything, symbols.functions,
            bilinear=any(max(groups) >= FIRST_CONTROL for groups in in_equation),
            nonlinear_equation=bool(in_equation), beyond_quadratic=bool(curved),
            nonlinear_constraints=any(row in multipliers for row, _ in curved)
            or switches_on(self._constraints, *everything))

    def is_curved_in(self, place: Place, others: list[Place]) -> bool:
        """Whether there is a second derivative by a control and one of the `others`."""
        own, theirs = self._of(place), {unknown for other in others for unknown in self._of(other)}
        return any(row in own and column in theirs or column in own and row in theirs
                   for row, column in self.second) or isinstance(place, NumberSpace) and any(
                       term.is_curved_in_controls for term in self.statement.terms)

    def group_of(self, place: Place) -> int:
        return self._of(place)[0].group

    def _of(self, place: Place) -> list[Unknown]:
        controls = self.statement.controls
        if isinstance(place, NumberSpace):
            return self.unknowns[self.numbers:][controls.among_numbers[place]]
        return [self.unknowns[FIRST_CONTROL + controls.fields.index(place)]]

    def _differentiate(self, lagrangian: ufl.Form) -> None:
        tests, trials = ({unknown: fd.Function(unknown.function.function_space())
                          for unknown in self.unknowns} for _ in range(2))

        def with_arguments(form: ufl.Form, *directions: tuple[Unknown, fd.Function]) -> ufl.Form:
            arguments = iter([fd.TestFunction, fd.TrialFunction])
            return substitute(form, {
                direction: next(arguments)(direction.function_space()) if unknown.slot is None
                else ufl.as_ufl(1.0) for unknown, direction in directions})

        slopes = {unknown: derivative(lagrangian, unknown.function, tests[unknown])
                  for unknown in self.unknowns}
        for unknown, slope in slopes.items():
            if slope.integrals():
                self.first[unknown] = with_arguments(slope, (unknown, tests[unknown]))
        for column, row in combinations_with_replacement(self.unknowns, 2):
            form = with_cheapest_rules(derivative(slopes[row], column.function, trials[column]))
            if form.integrals():
                self.second[row, column] = with_arguments(form, (row, tests[row]),
                                                          (column, trials[column]))
