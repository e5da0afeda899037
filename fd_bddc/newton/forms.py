"""The optimality system in UFL."""

from functools import cached_property

import firedrake as fd
import ufl

from fd_bddc._firedrake import Expression
from fd_bddc.newton.layout import Layout
from fd_bddc.problems.expansion import Expansion, substitute
from fd_bddc.problems.sampling import lumped
from fd_bddc.problems.statement import Statement


class OptimalityForms:
    """The forms, and the coefficients in them that Newton fills in.

    They describe the *model*: the problem whose equation is the first-order expansion of F, and
    whose objective is the second-order expansion of the Lagrangian. If F is affine and J is
    quadratic, the model is the problem.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.expansion = statement, Expansion(statement)
        V, U = statement.V, statement.control_space.space
        self.mesh = V[0].mesh()
        self.pair = Layout(V)
        #: The values of α and γ, and the indicators of the active sets.
        self.alpha = fd.Constant(1.0) if statement.uniform_alpha else fd.Function(U)
        self.gamma = fd.Function(V) if statement.uniform_gamma is False else fd.Constant(1.0)
        self.active_control, self.active_state = fd.Function(U), fd.Function(V)
        #: The weight of ½‖y − the expansion's state‖², which makes a model of J convex.
        self.damping = fd.Constant(0.0)
        #: Scratch space: the arguments of the forms below.
        self.state, self.adjoint, self.control = fd.Function(V), fd.Function(V), fd.Function(U)

    @cached_property
    def constant(self) -> ufl.Form:
        """J′ and F at the point of the expansion."""
        v, q = self.pair.parts(fd.TestFunction(self.pair.space))
        return self.expansion.gradient(v) + self.expansion.equation(q)

    @cached_property
    def action(self) -> ufl.Form:
        """What the adjoint and the state equation add to `constant`.

        It is linear in `adjoint`, and in `state` and `control`, which hold distances from the
        point. The state's multiplier is left out, and so is a lumped misfit.
        """
        v, q = self.pair.parts(fd.TestFunction(self.pair.space))
        form = (self._operators(self.state, self.adjoint, v, q)
                + self.expansion.coupling(self.control, v, q))
        return form if self.statement.tracks else form + self._hessian(self.state, v)

    @cached_property
    def means(self) -> ufl.Form:
        """The integrals over the control's cells of −F_u(y; p), for `state` and `adjoint`."""
        w = fd.TestFunction(self.statement.control_space.space)
        return -self.expansion.coupling(w, self.state, self.adjoint)

    @cached_property
    def objective(self) -> ufl.Form:
        """J of `state`."""
        return substitute(self.expansion.objective, {self.expansion.state: self.state})

    def four_fields(self) -> tuple[ufl.Form, Layout]:
        """The paper's symmetrised Jacobian in (y, p, u, μ)."""
        control = self.statement.control_space
        layout = Layout(self.statement.V, control.space)
        y, p, u, mu = layout.parts(fd.TrialFunction(layout.space))
        v, q, w, eta = layout.parts(fd.TestFunction(layout.space))
        # μ cannot follow the active set, so off it has a diagonal.
        pointwise = sum(
            (alpha * u_k + chi * mu_k) * w_k + (chi * u_k - (1 - chi) / alpha * mu_k) * eta_k
            for alpha, chi, u_k, mu_k, w_k, eta_k
            in self._by_component(self.alpha, self.active_control, u, mu, w, eta))
        return (self._nodal_block(y, p, v, q) + self.expansion.coupling(u, v, q)
                + self.expansion.coupling(w, y, p) + control.integral(pointwise)), layout

    def two_fields(self) -> tuple[ufl.Form, Layout]:
        """The same with u and μ eliminated. The expansion must be `reducible`."""
        y, p = self.pair.parts(fd.TrialFunction(self.pair.space))
        v, q = self.pair.parts(fd.TestFunction(self.pair.space))
        slopes = [(1 - chi) / (1 - chi + chi * chi) / alpha
                  for alpha, chi in self._by_component(self.alpha, self.active_control)]
        return (self._nodal_block(y, p, v, q)
                - self.expansion.reduced(slopes, (y, p), (v, q))), self.pair

    def _by_component(self, *expressions: Expression) -> list[list[Expression]]:
        """For each component of the control, that of each expression. A scalar serves for all."""
        return [[e[k] if e.ufl_shape else e for e in expressions]
                for k in range(self.statement.control_space.components)]

    def _operators(self, y: Expression, p: Expression, v: Expression, q: Expression) -> ufl.Form:
        return self.expansion.operator(v, p) + self.expansion.operator(y, q)

    def _hessian(self, y: Expression, v: Expression) -> ufl.Form:
        form = self.expansion.hessian(y, v)
        return form if self.expansion.quadratic else (
            form + self.damping * fd.inner(y, v) * fd.dx(self.mesh))

    def _nodal_block(self, y: Expression, p: Expression, v: Expression, q: Expression) -> ufl.Form:
        form = self._hessian(y, v) + self._operators(y, p, v, q)
        return form if self.statement.uniform_gamma is None else (
            form + self.active_state / self.gamma * y * v * lumped(self.mesh))
