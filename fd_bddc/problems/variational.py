"""A control problem whose state equation and objective the user writes in UFL."""

import warnings
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.problems import form_checks
from fd_bddc.problems.conditions import Conditions
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.expansion import derivative, substitute
from fd_bddc.problems.form_analysis import holds, switches_on, with_fixed_rules
from fd_bddc.problems.interpolations import Interpolations
from fd_bddc.problems.problem import Bounds, PointwiseData, Problem
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.statement import Data, Statement


class VariationalControlProblem(Problem):
    """Minimise J(y) + (α/2)‖u − u_d‖² + β‖u‖₁ where F(y, u; v) = 0 and u_a ≤ u ≤ u_b.

    Every solve reads the Constants and Functions in the forms and the data again, and leaves
    `state` and `control` as they are. If F is nonlinear, it finds a local minimum.

    Parameters
    ----------
    F
        The state equation's residual, as for ``NonlinearVariationalProblem``. It must be affine
        in the control, which acts where the integrals that hold it run.
    J
        A functional of the state alone.
    state
        A Function in a scalar, vector or mixed Lagrange space. Its values are the first guess.
    control
        A scalar or vector DG0 Function on the state's mesh.
    alpha, beta, control_target
        α > 0, β ≥ 0 and u_d. For a vector control each is a scalar or a vector.
    control_bounds
        (u_a, u_b), likewise. None or an infinity means no bound.
    state_bounds, gamma
        As in `ControlProblem`, for a scalar P1 state.
    bcs, nullspace
        As Firedrake's solvers take them, for the state. The adjoint has the same nullspace.

    Raises
    ------
    ValueError
        On every rank, if an argument is not as described.
    """

    @event("ControlProblem")
    @no_annotations
    def __init__(self, F: ufl.Form, J: ufl.Form, *, state: fd.Function, control: fd.Function,
                 alpha: object, beta: object = 0, control_bounds: Bounds = (None, None),
                 control_target: object = 0, state_bounds: Bounds = (None, None),
                 gamma: object = None, bcs: object = None, nullspace: object = None) -> None:
        form_checks.check_unknowns(state, control)
        self.V = V = state.function_space()
        mesh = control.function_space().mesh()
        for field in V:
            _firedrake.prepare_halo(field)
        self._guesses = state, control
        self._interpolations = Interpolations()
        equation, objective = self._prepared("F", F, 1), self._prepared("J", J, 0)
        conditions = Conditions(bcs, V)
        form_checks.check_roles(equation, objective, conditions.given, state, control)

        change = fd.Function(control.function_space())
        control_term = derivative(equation, control, change)
        if holds(control_term, control) or switches_on(equation, control):
            raise ValueError("F is not affine in the control. Take as the control the quantity "
                             "that enters F linearly, such as k for exp(u), and bound that.")
        space = ControlSpace("F", mesh, form_checks.control_places(control_term),
                             control.ufl_shape)
        self._pointwise = pointwise = PointwiseData(
            V, space, alpha=alpha, beta=beta, control_bounds=control_bounds,
            control_target=control_target, state_bounds=state_bounds, gamma=gamma)
        if not is_scalar_p1(V) and (pointwise.bounds_state
                                    or pointwise.gamma and not pointwise.gamma.uniform):
            raise ValueError("state_bounds and gamma need a scalar P1 state on simplices. For "
                             "another, write a penalty into J, such as max_value(y - y_b, 0)**2.")
        if not (holds(objective, state) or pointwise.bounds_state):
            raise ValueError("J does not hold the state. Write it with the Function that you pass "
                             "as state.")

        symbol = fd.Function(space.space)
        self._statement = Statement(
            V, space, conditions, state, symbol, objective=_without_subsets(objective),
            equation=_without_subsets(substitute(equation, {control: ufl.zero(*space.shape)})),
            control_term=space.on_own_cells(
                _without_subsets(substitute(control_term, {change: symbol}))),
            read=partial(_read, state, control, space, pointwise, conditions, self._interpolations),
            uniform_alpha=pointwise.alpha.uniform, uniform_gamma=pointwise.uniform_gamma,
            inputs=(mesh, [c for form in (F, J) for c in form.coefficients()
                               if c is not state and c is not control], bcs, *pointwise.inputs),
            nullspace=form_checks.null_vectors(nullspace, V))
        self._warn_if_powerless(self._statement.read())

    def _prepared(self, name: str, form: ufl.Form, rank: int) -> ufl.Form:
        """The checked form, in plain operators and with its quadrature rules written in."""
        form = self._interpolations.replace(form)
        form_checks.check_form(name, form, rank, *self._guesses, self._interpolations.operands())
        return with_fixed_rules(expand_derivatives(form))

    def _warn_if_powerless(self, data: Data) -> None:
        statement, space = self._statement, self._statement.control_space
        if not space.on_boundary and space.region is None:
            return
        noise: Floats = np.random.default_rng(0).uniform(1, 2, np.size(data.first_state))
        state, free = fd.Function(self.V), fd.Function(self.V)
        _firedrake.set_values(state, noise)
        noise[data.fixed] = 0
        _firedrake.set_values(free, noise)
        effect = fd.assemble(substitute(statement.control_term, {
            statement.state: state, statement.control: fd.TestFunction(space.space),
            fd.TestFunction(self.V): free}))
        if not anywhere(self.V.comm, effect.dat.data_ro):
            warnings.warn(f"The control cannot act: F holds it on {space}, where its term is zero "
                          "or bcs fix the state. Change F or bcs.", stacklevel=4)


def _read(state: fd.Function, control: fd.Function, space: ControlSpace, pointwise: PointwiseData,
          conditions: Conditions, interpolations: Interpolations) -> Data:
    interpolations.refresh()
    first = _firedrake.values_of(control)
    usable = (not space.on_boundary and anywhere(state.comm, first)
              and not anywhere(state.comm, ~np.isfinite(first)))
    return Data(pointwise.control_law(), pointwise.state_law(), *conditions.read(),
                first_state=_firedrake.values_of(state),
                first_control=first.copy() if usable else None)


def _without_subsets(form: ufl.Form) -> ufl.Form:
    """The form with an indicator for each ``subdomain_data``, of which Firedrake takes only one."""
    def plain(integral: ufl.Integral) -> ufl.Integral:
        if integral.subdomain_data() is None:
            return integral
        inside = fd.Function(fd.FunctionSpace(integral.ufl_domain(), "DG", 0))
        _firedrake.set_values(inside, _firedrake.in_cell_subsets(
            inside.function_space(), [integral.subdomain_data()]))
        return ufl.Integral(inside * integral.integrand(), "cell", integral.ufl_domain(),
                            "everywhere", integral.metadata(), None)

    return ufl.Form([plain(integral) for integral in form.integrals()])
