"""How far round-off can move the value of a form, found by making such errors on purpose."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.problems.interpolations import Interpolations


def disturbance(form: ufl.Form, size: float) -> ufl.Form:
    """A form for the change of `form` under random relative errors of this size.

    The errors are made wherever terms can cancel: at the nodes of its Functions, in its sums, and
    from cell to cell. For a functional, the absolute value of the change is integrated.
    """
    interpolations = Interpolations()
    form = expand_derivatives(interpolations.replace(form))
    interpolations.refresh()
    disturb, integrals = _Disturber(size), []
    for integral in form.integrals():
        mesh = integral.ufl_domain()
        cells = fd.Function(fd.FunctionSpace(mesh, "DG", 0) if _firedrake.parent_of_points(mesh)
                            else _firedrake.piecewise_constants(mesh)).assign(1)
        factor = disturb.coefficient(cells)
        change = ((factor("+") if integral.integral_type() == "interior_facet" else factor)
                  * map_expr_dag(disturb, integral.integrand()) - integral.integrand())
        integrals.append(integral.reconstruct(change if form.arguments() else abs(change)))
    return ufl.Form(integrals)


class _Disturber(MultiFunction):
    """Rewrites an expression with a random relative error in each sum and at each node."""

    def __init__(self, size: float) -> None:
        super().__init__()
        self._size = size
        # All ranks must write the same numbers into the form, however many nodes they have.
        self._in_sums, self._at_nodes = np.random.default_rng(0), np.random.default_rng(1)

    expr = MultiFunction.reuse_if_untouched

    def sum(self, _: Expression, first: Expression, second: Expression) -> Expression:
        return (1 + self._size * self._in_sums.uniform(0.5, 1)) * first + second

    def coefficient(self, function: fd.Function) -> fd.Function:
        if any(V.ufl_element().family() == "Real" for V in function.function_space()):
            return function
        values, disturbed = _firedrake.values_of(function), fd.Function(function.function_space())
        _firedrake.set_values(
            disturbed, values * (1 + self._size * self._at_nodes.uniform(-1, 1, len(values))))
        return disturbed
