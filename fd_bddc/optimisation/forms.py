"""The optimality system in UFL."""

from typing import Any

import firedrake as fd

from fd_bddc import _firedrake
from fd_bddc.optimisation.datum import Datum
from fd_bddc.optimisation.problem import ControlProblem


def _copy_of(datum: Datum | None, space: Any) -> Any:
    """A coefficient for a datum's sampled values, which Newton may change as it likes."""
    return fd.Constant(1.0) if datum is None or datum.uniform else fd.Function(space)


class OptimalityForms:
    """The forms, and the coefficients in them that Newton fills in."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        V, U = problem.V, problem._control.space
        self.lumped = fd.dx(domain=V.mesh(), scheme="KMV", degree=1)
        #: The space of (y, p).
        self.pair = fd.VectorFunctionSpace(V.mesh(), V.ufl_element(), dim=2)
        self.alpha, self.gamma = _copy_of(problem._alpha, U), _copy_of(problem._gamma, V)
        #: The indicators of the active sets.
        self.active_control, self.active_state = fd.Function(U), fd.Function(V)
        #: The iterate.
        self.state, self.adjoint, self.control = fd.Function(V), fd.Function(V), fd.Function(U)
        #: Whether `two_fields` is exact. It takes p's cell means by the midpoint rule.
        self.reducible = problem._control.affine

        v, q = fd.TestFunction(self.pair)
        #: The residuals of the adjoint and the state equation, but for their nodal terms.
        #: u and μ are set from p so that their own two equations hold.
        self.residual = (self.elliptic(self.adjoint, v) + self.elliptic(self.state, q)
                         - problem._control.integral(self.control * q))

    def four_fields(self) -> tuple[Any, list[Any]]:
        """The paper's symmetrised Jacobian in (y, p, u, μ), and its boundary conditions."""
        problem, chi = self._problem, self.active_control
        V, U = problem.V, problem._control.space
        W = _firedrake.mixed_space([V, V, U, U])
        y, p, u, mu = fd.TrialFunctions(W)
        v, q, w, eta = fd.TestFunctions(W)
        # μ cannot follow the active set, so off it has a diagonal.
        jacobian = self._nodal_block(y, p, v, q) + problem._control.integral(
            -u * q + (self.alpha * u - p + chi * mu) * w
            + (chi * u - (1 - chi) / self.alpha * mu) * eta)
        return jacobian, problem._bcs.homogeneous(lambda _: (W.sub(0), W.sub(1)))

    def two_fields(self) -> tuple[Any, list[Any]]:
        """The same with u and μ eliminated, as the preconditioner would do in every cell."""
        problem, chi = self._problem, self.active_control
        (y, p), (v, q) = fd.TrialFunction(self.pair), fd.TestFunction(self.pair)
        slope = (1 - chi) / (1 - chi + chi * chi) / self.alpha
        jacobian = self._nodal_block(y, p, v, q) - problem._control.integral(slope * p * q, 1)
        return jacobian, problem._bcs.homogeneous(lambda _: (self.pair,))

    def elliptic(self, y: Any, v: Any) -> Any:
        """The paper's Ã."""
        kappa, sigma = self._problem._kappa, self._problem._sigma
        form = kappa.expression * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx(self._problem.V.mesh())
        return form if sigma.is_zero() else form + sigma.expression * y * v * self.lumped

    def _nodal_block(self, y: Any, p: Any, v: Any, q: Any) -> Any:
        penalty = self.active_state / self.gamma if self._problem._gamma else 0
        return (1 + penalty) * y * v * self.lumped + self.elliptic(p, v) + self.elliptic(y, q)
