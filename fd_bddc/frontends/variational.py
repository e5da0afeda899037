"""A control problem whose state equation and objective the user writes in UFL."""

from collections.abc import Sequence

import firedrake as fd
import ufl
from pyadjoint import no_annotations

from fd_bddc.common.events import event
from fd_bddc.frontends.questions import AnsweringProblem
from fd_bddc.problems.pointwise_data import Bounds
from fd_bddc.problems.variational import UserProblem


class VariationalControlProblem(AnsweringProblem):
    """Minimise J(y, u) + (α/2)‖u − u_d‖² + β‖u‖₁ where F(y, u; v) = 0 and u_a ≤ u ≤ u_b.

    Every solve reads the Constants and Functions in the forms and the data again, and leaves
    `state` and `control` as they are. If F is nonlinear, it finds a local minimum. F and J each
    mean what ``assemble`` makes of them, and every answer is checked against that.

    Parameters
    ----------
    F
        The state equation's residual, as for ``NonlinearVariationalProblem``. A control acts where
        the integrals that hold it run, and is zero elsewhere. F may hold Cofunctions.
    J
        A functional of the state and the controls. It may have integrals over a
        ``VertexOnlyMesh``.
    state
        A Function in a scalar, vector or mixed Lagrange space. Its values are the first guess.
    control
        A Function on the state's mesh, or a list of them. Each is scalar or vector, and is DG0,
        Lagrange of degree 1, or ``Real``.
    alpha, beta, control_target
        α, β ≥ 0 and u_d. A DG0 control needs α > 0. For a vector control each is a scalar or a
        vector. Each is one value for all controls, or a dict by control, whose default is 0.
    control_bounds
        (u_a, u_b), likewise. None or an infinity means no bound.
    state_bounds, gamma
        As in `ControlProblem`, for a scalar P1 state.
    bcs, nullspace
        As Firedrake's solvers take them, for the state. The adjoint has the same nullspace.
    constraints
        Triples (G, lower, upper), with None for no bound. G is a functional of the state and the
        controls, or an expression of ``Real`` controls alone.
    sparsity
        With ``"groups"``, β weighs the Euclidean norm of a vector control, which is then on or off
        as a whole. With ``"components"`` it weighs each component.

    Raises
    ------
    ValueError
        On every rank, if an argument is not as described.
    """

    @event("ControlProblem")
    @no_annotations
    def __init__(self, F: ufl.form.BaseForm, J: ufl.Form, *, state: fd.Function,
                 control: fd.Function | Sequence[fd.Function], alpha: object, beta: object = 0,
                 control_bounds: Bounds | dict[fd.Function, Bounds] = (None, None),
                 control_target: object = 0, state_bounds: Bounds = (None, None),
                 gamma: object = None, bcs: object = None, nullspace: object = None,
                 constraints: Sequence[tuple[object, object, object]] = (),
                 sparsity: str = "components") -> None:
        given = UserProblem(
            F, J, state, control, constraints, bcs, alpha=alpha, beta=beta,
            control_bounds=control_bounds, control_target=control_target,
            state_bounds=state_bounds, gamma=gamma, sparsity=sparsity)
        self.V = state.function_space()
        self._pointwise, self._statement = given.pointwise, given.statement(nullspace)
