"""The operator Dt, and its replacement in a form by a Function for the state's rate of change."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_pre_traversal

from fd_bddc._firedrake import Expression
from fd_bddc.problems.clock import Clock, expressions_in
from fd_bddc.problems.datum import describe


class _Mark(ufl.classes.Label):
    """The label that marks a UFL Variable as a `Dt`.

    A new class of UFL node would not do, since UFL must know all classes before it processes its
    first form.
    """

    __slots__ = ()


@cache
def _undefined() -> fd.Constant:
    """The NaN that multiplies the operand of each `Dt`, so that it cannot be assembled by
    mistake."""
    return fd.Constant(np.nan)


def Dt(f: Expression) -> Expression:
    """The time derivative of the state, or of a field of it, for a `TransientControlProblem`.

    Irksome's ``Dt`` serves as well. Firedrake itself assembles this one as NaN.
    """
    if not isinstance(f, ufl.core.expr.Expr) or f.ufl_free_indices:
        raise ValueError(f"Dt was given {describe(f)}. Give it the state, or a field of it such as "
                         "split(state)[0].")
    return ufl.classes.Variable(_undefined() * f, _Mark())


def has_rate(given: object) -> bool:
    """Whether a form, or anything in a list, holds a time derivative."""
    return any(_is_rate(node) for expression in expressions_in(given)
               for node in unique_pre_traversal(expression))


def with_rate(name: str, given: Any, state: fd.Function, rate: fd.Function,
              controls: list[fd.Function], clock: Clock) -> Any:
    """A form or an expression, with `rate` for Dt(state). `name` is for messages."""
    replaced: dict[Expression, Expression] = {}

    def rate_of(operand: Expression) -> Expression:
        if has_rate(operand):
            raise ValueError(f"{name} has a second time derivative. Write it as a system of first "
                             "order, in a mixed state whose second field is Dt of the first.")
        held = extract_coefficients(operand)
        if state not in held or clock.moves(operand) or set(controls) & set(held):
            raise ValueError(f"{name} has Dt of something other than the state. Take other factors "
                             "out of Dt, write the derivatives of data by hand, and take a field "
                             "with split(state).")
        return rate if operand is state else expand_derivatives(
            ufl.derivative(operand, state, rate))

    def visit(node: Any) -> Any:
        if not isinstance(node, ufl.core.expr.Expr) or node._ufl_is_terminal_:
            return node
        if node not in replaced:
            if _is_rate(node):
                replaced[node] = rate_of(_operand(node))
            else:
                operands = [visit(operand) for operand in node.ufl_operands]
                is_same = all(a is b for a, b in zip(operands, node.ufl_operands, strict=True))
                replaced[node] = node if is_same else node._ufl_expr_reconstruct_(*operands)
        return replaced[node]

    return map_integrands(visit, given) if has_rate(given) else given


def _is_rate(node: Expression) -> bool:
    # Irksome is known by name alone, since it cannot be imported once UFL has processed a form.
    return type(node).__name__ == "TimeDerivative" or (
        isinstance(node, ufl.classes.Variable) and isinstance(node.label(), _Mark))


def _operand(rate: Expression) -> Expression:
    """The f of Dt(f), for our Dt or Irksome's."""
    operand = rate.ufl_operands[0]
    if not isinstance(rate, ufl.classes.Variable):
        return operand
    # A second derivative will be refused, and for that it only needs to keep its inner mark.
    return operand if has_rate(operand) else ufl.replace(operand, {_undefined(): 1})
