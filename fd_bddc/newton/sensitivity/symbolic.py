"""First derivatives of a form, an interpolation or a number by the Functions that it holds."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.problems.datum import describe
from fd_bddc.problems.form_analysis import derivative, substitute
from fd_bddc.problems.interpolations import Interpolations
from fd_bddc.problems.normal_form import as_assembled
from fd_bddc.problems.sampling import is_real_function, number_values

Evaluator = Callable[[], Any]


class CompiledUFL:
    """A UFL object that is compiled when it is first evaluated, and keeps its derivatives.

    It is a form with no argument or one, an interpolation into a space, or an expression of
    numbers. Its value is a number, or the rank's own unknowns.
    """

    def __init__(self, symbolic: Any, directions: dict[fd.Function, fd.Function]) -> None:
        """`directions` is shared scratch space. It gets a Function for each one that varies."""
        self._symbolic, self._directions = symbolic, directions
        operand = symbolic.ufl_operands[0] if isinstance(symbolic, ufl.Interpolate) else symbolic
        #: The Functions that it holds.
        self.functions: list[fd.Function] = list(
            operand.coefficients() if isinstance(operand, ufl.Form)
            else extract_coefficients(operand))
        self._evaluate: Evaluator | None = None
        self._along: dict[tuple[fd.Function, ...], CompiledUFL] = {}
        #: The same with directions of its own, since this may be a derivative that holds others.
        self._twin: CompiledUFL | None = None
        self._transposes: dict[fd.Function, Evaluator] = {}
        self._weights: fd.Function | fd.Cofunction | None = None

    @classmethod
    def of(cls, given: Any, directions: dict[fd.Function, fd.Function]) -> "CompiledUFL":
        """For something that a user wrote. An interpolation within it becomes a Function."""
        replace = Interpolations().replace
        if isinstance(given, ufl.Form):
            return cls(as_assembled(replace(given), _firedrake.quadrature_parameters()), directions)
        if not isinstance(given, ufl.form.BaseForm):
            return cls(replace(given), directions)
        if isinstance(given, ufl.Interpolate) and isinstance(given.arguments()[0], ufl.Coargument):
            return cls(_firedrake.with_operand(given, replace(given.ufl_operands[0])), directions)
        raise NotImplementedError(
            f"fd_bddc cannot differentiate the term {describe(given)} by a Function within it. "
            "Assemble that term first, and give the problem the result. pyadjoint follows that.")

    def value(self) -> Any:
        """It may be a view, which the next evaluation overwrites. If it vanishes, it is 0.0."""
        self._evaluate = self._evaluate or _evaluator(self._symbolic)
        return self._evaluate()

    def along(self, changes: dict[fd.Function, Any]) -> "CompiledUFL":
        """The derivative in a direction. That holds until other changes are set."""
        moved = tuple(function for function in self.functions if function in changes)
        for function in moved:
            if function not in self._directions:
                self._directions[function] = fd.Function(function.function_space())
            _firedrake.set_values(self._directions[function], changes[function])
        if moved not in self._along:
            self._along[moved] = CompiledUFL(
                _derived(self._symbolic, {f: self._directions[f] for f in moved}), self._directions)
        return self._along[moved]

    def gradient(self, function: fd.Function, weights: Any = 1.0) -> Floats:
        """The derivative of the inner product of `weights` with the value, by a Function's values.

        All ranks get the whole gradient by a ``Real`` Function.
        """
        if is_real_function(function):
            return self._by_numbers(function, weights)
        if function not in self._transposes:
            self._transposes[function] = self._transpose(function)
        if self._weights is None:
            return weights * (self._transposes[function]() + zeros_like(function))
        _firedrake.set_values(self._weights, weights)
        return self._transposes[function]() + zeros_like(function)

    def _by_numbers(self, function: fd.Function, weights: Any) -> Floats:
        """Firedrake has no test function for every ``Real`` space, so each component is varied."""
        if self._twin is None:
            self._twin = CompiledUFL(self._symbolic, {})
        slopes = np.array([np.sum(weights * self._twin.along({function: unit}).value())
                           for unit in np.eye(len(_firedrake.values_of(function)))])
        is_shared = not np.ndim(weights) or _is_real_valued(self._symbolic)
        return slopes if is_shared else function.comm.allreduce(slopes)

    def _transpose(self, function: fd.Function) -> Evaluator:
        symbolic, test = self._symbolic, fd.TestFunction(function.function_space())
        if isinstance(symbolic, ufl.Interpolate):
            if self._weights is None:
                self._weights = fd.Cofunction(symbolic.target_space.dual())
            operand = expand_derivatives(ufl.derivative(symbolic.ufl_operands[0], function, test))
            return _evaluator(_firedrake.with_operand(symbolic, operand, self._weights))
        if symbolic.arguments():
            if self._weights is None:
                self._weights = fd.Function(symbolic.arguments()[0].function_space())
            symbolic = substitute(symbolic, {symbolic.arguments()[0]: self._weights})
        return _evaluator(derivative(symbolic, function, test))


def _derived(symbolic: Any, directions: dict[fd.Function, fd.Function]) -> Any:
    if isinstance(symbolic, ufl.Form):
        return ufl.Form([integral for function, direction in directions.items()
                         for integral in derivative(symbolic, function, direction).integrals()])
    if isinstance(symbolic, ufl.Interpolate):
        return _firedrake.with_operand(symbolic, _derived(symbolic.ufl_operands[0], directions))
    return sum((expand_derivatives(ufl.derivative(symbolic, function, direction))
                for function, direction in directions.items()), ufl.zero(*symbolic.ufl_shape))


def _vanishes(symbolic: Any) -> bool:
    if isinstance(symbolic, ufl.Form):
        return not symbolic.integrals()
    return isinstance(symbolic, ufl.classes.Zero | ufl.ZeroBaseForm)


def _is_real_valued(symbolic: Any) -> bool:
    """Whether all ranks have all of its values."""
    return not isinstance(symbolic, ufl.form.BaseForm) or any(
        argument.ufl_element().family() == "Real" for argument in symbolic.arguments())


def _evaluator(symbolic: Any) -> Evaluator:
    if _vanishes(symbolic):
        return lambda: 0.0
    if not isinstance(symbolic, ufl.form.BaseForm):
        return partial(number_values, symbolic)
    if isinstance(symbolic, ufl.Interpolate):
        return lambda: _firedrake.values_of(fd.assemble(symbolic))
    assemble = _firedrake.assembler(symbolic)
    if not symbolic.arguments():
        return lambda: float(assemble())
    return lambda: _firedrake.values_of(assemble())


def zeros_like(function: fd.Function) -> Floats:
    return np.zeros(len(_firedrake.values_of(function)))
