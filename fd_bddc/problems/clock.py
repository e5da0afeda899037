"""Sets the time in the user's forms and data, and knows which of them it moves."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import firedrake as fd
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.problems.datum import describe
from fd_bddc.problems.interpolations import Interpolations, source_of
from fd_bddc.problems.sampling import is_real_function
from fd_bddc.problems.series import EXISTING, Series


class Clock:
    """Sets the user's `time`, each Series in the `inputs`, and the interpolations that hold
    these."""

    def __init__(self, time: object, inputs: object) -> None:
        if not (time is None or (isinstance(time, fd.Constant) or isinstance(time, fd.Function)
                                 and is_real_function(time)) and not time.ufl_shape):
            raise ValueError(f"time = {describe(time)} is not a Constant or a Real Function. Give "
                             "the one that stands for the time in your forms, or None.")
        self.time, self.series = time, series_in(inputs)
        self.interpolations = Interpolations()

    def of(self, inputs: object) -> "Clock":
        """A clock for the same `time`, and the Series in other inputs."""
        return Clock(self.time, inputs)

    def moves(self, given: object) -> bool:
        """Whether a form, a datum, or anything in a list depends on the time."""
        return any(terminal is self.time or self.moves(source_of(terminal))
                   or any(_firedrake.shares_values(terminal, series) for series in self.series)
                   for terminal in terminals_in(given))

    def move_to(self, time: float) -> None:
        """Give everything that depends on the time its values at this time. Collective."""
        if self.time is not None:
            self.time.assign(float(time))
        for series in self.series:
            series.move_to(time)
        self.interpolations.refresh(self.moves)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """A context that puts back the user's time, and each Series to its first time, as it
        ends."""
        before = None if self.time is None else float(self.time)
        try:
            yield
        finally:
            if self.time is not None:
                self.time.assign(before)
            for series in self.series:
                series.move_to(series.times[0])


def series_in(given: object) -> list[Series]:
    """Each Series that a form, a datum, or anything in a list holds, whole or in part."""
    terminals = list(terminals_in(given)) if EXISTING else []
    return [series for series in list(EXISTING.values())
            if any(_firedrake.shares_values(terminal, series) for terminal in terminals)]


def expressions_in(given: object) -> Iterator[Expression]:
    """The integrands and the values in forms, conditions, lists and dicts."""
    if isinstance(given, ufl.core.expr.Expr):
        yield given
    elif isinstance(given, ufl.Form):
        yield from (integral.integrand() for integral in given.integrals())
    elif isinstance(given, ufl.FormSum):
        yield from expressions_in([given.components(), given.weights()])
    elif isinstance(given, ufl.Action):
        yield from expressions_in(given.ufl_operands)
    elif isinstance(given, ufl.form.BaseForm):
        yield from given.coefficients()
    elif isinstance(given, fd.DirichletBC):
        yield from expressions_in(_firedrake.boundary_value(given))
    elif isinstance(given, Mapping | list | tuple):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from expressions_in(item)


def terminals_in(given: object) -> Iterator[Expression]:
    """The Functions, Cofunctions, Constants and other terminals in all of those."""
    for expression in expressions_in(given):
        yield from traverse_unique_terminals(expression)
        if isinstance(expression, ufl.core.base_form_operator.BaseFormOperator):
            yield from terminals_in(expression.argument_slots())
