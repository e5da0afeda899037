"""The optimality system in UFL."""

from functools import cached_property

import firedrake as fd
import ufl

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.common.arrays import Values
from fd_bddc.newton.linear.layout import Layout
from fd_bddc.newton.models.interface import Slopes
from fd_bddc.problems.expansion import Expansion
from fd_bddc.problems.form_analysis import substitute
from fd_bddc.problems.sampling import lumped
from fd_bddc.problems.statement import Statement


class OptimalityForms:
    """The forms, and the coefficients in them that Newton fills in.

    They expand F to first order and the Lagrangian to second, about the point that `expansion`
    holds. If F is affine and J is quadratic, that is the problem itself.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.expansion = statement, Expansion(statement)
        V, U = statement.V, statement.control_space.space
        self.mesh = V[0].mesh()
        self.pair = Layout(V)
        self._alpha = fd.Constant(1.0) if statement.uniform_alpha else fd.Function(U)
        self._freedom, self._stiffness = fd.Function(U), fd.Function(V)
        #: Scratch space: the arguments of the forms below.
        self.state, self.adjoint, self.control = fd.Function(V), fd.Function(V), fd.Function(U)

    def set_slopes(self, alpha: Values, slopes: Slopes) -> None:
        """Put them in the Jacobians."""
        if isinstance(self._alpha, fd.Constant):
            self._alpha.assign(alpha)
        else:
            _firedrake.set_values(self._alpha, alpha)
        _firedrake.set_values(self._freedom, slopes.freedom)
        if self.statement.uniform_gamma is not None:
            _firedrake.set_values(self._stiffness, slopes.stiffness)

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
        return form if self.statement.tracks else form + self.expansion.hessian(self.state, v)

    @cached_property
    def means(self) -> ufl.Form:
        """The integrals over the control's cells of −F_u(y; p), for `state` and `adjoint`."""
        w = fd.TestFunction(self.statement.control_space.space)
        return -self.expansion.coupling(w, self.state, self.adjoint)

    @cached_property
    def objective(self) -> ufl.Form:
        """J of `state`."""
        return substitute(self.expansion.objective, {self.expansion.state: self.state})

    def four_fields(self, layout: Layout) -> ufl.Form:
        """The paper's symmetrised Jacobian in (y, p, u, μ)."""
        y, p, u, mu = layout.in_units(fd.TrialFunction(layout.space))
        v, q, w, eta = layout.in_units(fd.TestFunction(layout.space))
        # √(1 − freedom) is the indicator of the active set. μ cannot follow that set, so off it
        # has a diagonal.
        pointwise = sum(
            alpha * u_k * w_k + fd.sqrt(1 - free) * (mu_k * w_k + u_k * eta_k)
            - free / alpha * mu_k * eta_k for alpha, free, u_k, mu_k, w_k, eta_k
            in self._by_component(self._alpha, self._freedom, u, mu, w, eta))
        return layout.factor * (
            self._nodal_block(y, p, v, q) + self.expansion.coupling(u, v, q)
            + self.expansion.coupling(w, y, p) + self.statement.control_space.integral(pointwise))

    def two_fields(self, layout: Layout) -> ufl.Form:
        """The same with u and μ eliminated. The expansion must be `reducible`."""
        y, p = layout.in_units(fd.TrialFunction(layout.space))
        v, q = layout.in_units(fd.TestFunction(layout.space))
        return layout.factor * (self._nodal_block(y, p, v, q) - self._reduced((y, p), (v, q)))

    def blocks(self, layout: Layout) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
        """A, L and N of `two_fields`, which is [[L, Aᵀ], [A, N]], as forms on the state's space."""
        y, p = layout.in_relative_units(fd.TrialFunction(self.statement.V))
        v, q = layout.in_relative_units(fd.TestFunction(self.statement.V))
        A, L, N = layout.block_factors
        return (A * (self.expansion.operator(y, q) - self._reduced((y, None), (None, q))),
                L * (self._misfit(y, v) - self._reduced((y, None), (v, None))),
                -N * self._reduced((None, p), (None, q)))

    def _reduced(self, trial: tuple[Expression, Expression],
                 test: tuple[Expression, Expression]) -> ufl.Form:
        slopes = [free / alpha for alpha, free in self._by_component(self._alpha, self._freedom)]
        return self.expansion.reduced(slopes, trial, test)

    def _by_component(self, *expressions: Expression) -> list[list[Expression]]:
        """For each component of the control, that of each expression. A scalar serves for all."""
        return [[e[k] if e.ufl_shape else e for e in expressions]
                for k in range(self.statement.control_space.components)]

    def _operators(self, y: Expression, p: Expression, v: Expression, q: Expression) -> ufl.Form:
        return self.expansion.operator(v, p) + self.expansion.operator(y, q)

    def _nodal_block(self, y: Expression, p: Expression, v: Expression, q: Expression) -> ufl.Form:
        return self._misfit(y, v) + self._operators(y, p, v, q)

    def _misfit(self, y: Expression, v: Expression) -> ufl.Form:
        form = self.expansion.hessian(y, v)
        return form if self.statement.uniform_gamma is None else (
            form + self._stiffness * y * v * lumped(self.mesh))
