"""Lets data and forms hold ``interpolate(...)``, which is symbolic until it is assembled."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

import firedrake as fd
import ufl
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.problems.form_analysis import substitute_in

_Symbolic = TypeVar("_Symbolic")
_SOURCES: "WeakKeyDictionary[fd.Function, ufl.form.BaseForm]" = WeakKeyDictionary()


class Interpolations:
    """Functions that stand in for interpolations, and follow their operands when refreshed."""

    def __init__(self) -> None:
        self._functions: dict[ufl.form.BaseForm, fd.Function] = {}

    def replace(self, given: _Symbolic) -> _Symbolic:
        """An expression or a form with a Function for each interpolation. Others stay as given."""
        if _is_function(given):
            return self._function(given)
        if isinstance(given, ufl.core.expr.Expr | ufl.Form):
            found = list(filter(_is_function, extract_base_form_operators(given)))
            if found:
                return cast(_Symbolic, ufl.replace(given, {f: self._function(f) for f in found}))
        return given

    def at_points(self, integrand: Expression, unknowns: Sequence[fd.Function]) -> Expression:
        """`replace`, for an integrand over a VertexOnlyMesh.

        At a point, an interpolation is just the value of its operand. So one that holds an unknown
        or a test function is replaced by that operand, which can then be differentiated.
        """
        operands = {symbolic: symbolic.ufl_operands[0]
                    for symbolic in extract_base_form_operators(integrand)
                    if isinstance(symbolic, ufl.Interpolate)
                    and _firedrake.parent_of_points(symbolic.target_space.mesh())}
        return self.replace(substitute_in(integrand, {
            symbolic: operand for symbolic, operand in operands.items()
            if extract_arguments(operand) or set(unknowns) & set(extract_coefficients(operand))}))

    def operands(self) -> list[fd.Function]:
        """The Functions that the interpolations read."""
        return [f for symbolic in self._functions for f in symbolic.coefficients()]

    def refresh(self, is_stale: Callable[[object], bool] = lambda _: True) -> None:
        """Compute the interpolations again: all of them, or those for which `is_stale` is true."""
        for symbolic, function in self._functions.items():
            if is_stale(symbolic):
                function.assign(fd.assemble(symbolic))

    def _function(self, symbolic: ufl.form.BaseForm) -> fd.Function:
        if symbolic not in self._functions:
            self._functions[symbolic] = fd.Function(symbolic.arguments()[0].function_space().dual())
            _SOURCES[self._functions[symbolic]] = symbolic
        return self._functions[symbolic]


def source_of(terminal: object) -> ufl.form.BaseForm | None:
    """The interpolation for which a Function stands, or None for any other terminal."""
    return _SOURCES.get(terminal) if isinstance(terminal, fd.Function) else None


def _is_function(symbolic: object) -> bool:
    """Whether assembling it gives a Function: it is an interpolation, or a sum of them."""
    return (isinstance(symbolic, ufl.core.base_form_operator.BaseFormOperator | ufl.FormSum)
            and [isinstance(a, ufl.Coargument) for a in symbolic.arguments()] == [True])
