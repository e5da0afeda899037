"""A control problem whose state equation and objective the user writes in UFL."""

import warnings
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.problems import form_checks
from fd_bddc.problems.conditions import Conditions
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.expansion import derivative
from fd_bddc.problems.form_analysis import holds, substitute, switches_on
from fd_bddc.problems.given import Given
from fd_bddc.problems.interpolations import Interpolations
from fd_bddc.problems.normal_form import addable, as_assembled
from fd_bddc.problems.problem import Bounds, PointwiseData, Problem
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.statement import Data, Statement
from fd_bddc.problems.verification import Verifier


class VariationalControlProblem(Problem):
    """Minimise J(y) + (α/2)‖u − u_d‖² + β‖u‖₁ where F(y, u; v) = 0 and u_a ≤ u ≤ u_b.

    Every solve reads the Constants and Functions in the forms and the data again, and leaves
    `state` and `control` as they are. If F is nonlinear, it finds a local minimum. F and J each
    mean what ``assemble`` makes of them, and every answer is checked against that.

    Parameters
    ----------
    F
        The state equation's residual, as for ``NonlinearVariationalProblem``. It must be affine
        in the control, which acts where the integrals that hold it run. It may hold Cofunctions.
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
    def __init__(self, F: ufl.form.BaseForm, J: ufl.Form, *, state: fd.Function,
                 control: fd.Function, alpha: object, beta: object = 0,
                 control_bounds: Bounds = (None, None), control_target: object = 0,
                 state_bounds: Bounds = (None, None), gamma: object = None, bcs: object = None,
                 nullspace: object = None) -> None:
        form_checks.check_unknowns(state, control)
        self.V = V = state.function_space()
        mesh = control.function_space().mesh()
        for field in V:
            _firedrake.prepare_halo(field)
        self._guesses = state, control
        self._interpolations = Interpolations()
        given, parameters = (Given("F", F), Given("J", J)), _firedrake.quadrature_parameters()
        forms = self._checked(given[0], 1), self._checked(given[1], 0)
        # A macroelement in only some kernels would split the rules of all that is added to them.
        as_points = not all(_firedrake.is_macro(state)) and any(
            any(_firedrake.is_macro(f)) for form in forms for f in form.coefficients())
        equation, objective = (
            ufl.Form([integral for part in source.forms(form)
                      for integral in as_assembled(part, parameters, as_points).integrals()])
            for source, form in zip(given, forms, strict=True))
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
        objective, equation, control_term = addable(
            [objective, substitute(equation, {control: ufl.zero(*space.shape)}),
             substitute(control_term, {change: symbol})], space, mesh)
        self._statement = Statement(
            V, space, conditions, state, symbol, objective, equation,
            control_term=space.on_own_cells(control_term),
            read=partial(_read, state, control, space, pointwise, conditions, self._interpolations,
                         given[0]),
            uniform_alpha=pointwise.alpha.uniform, uniform_gamma=pointwise.uniform_gamma,
            inputs=(mesh, [c for part in given for c in part.integrals.coefficients()
                           if c is not state and c is not control], given[0].loads, bcs,
                    *pointwise.inputs),
            nullspace=form_checks.null_vectors(nullspace, V),
            verify=Verifier(*given, state, control, space, parameters))
        self._warn_if_powerless(self._statement.read())

    def _checked(self, given: Given, rank: int) -> ufl.Form:
        """The integrals, with a Function for each interpolation."""
        form = self._interpolations.replace(given.integrals)
        form_checks.check_form(given.name, form, rank, *self._guesses,
                               self._interpolations.operands())
        form_checks.check_loads(given, rank, *self._guesses)
        given.warn_if_confined()
        return form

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
          conditions: Conditions, interpolations: Interpolations, F: Given) -> Data:
    interpolations.refresh()
    first = _firedrake.values_of(control)
    usable = (not space.on_boundary and anywhere(state.comm, first)
              and not anywhere(state.comm, ~np.isfinite(first)))
    return Data(pointwise.control_law(), pointwise.state_law(), *conditions.read(),
                first_state=_firedrake.values_of(state),
                first_control=first.copy() if usable else None, load=F.load())
