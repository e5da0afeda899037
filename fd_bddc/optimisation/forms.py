"""The optimality system in UFL, on the mixed space of (y, p, u, μ)."""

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
        V, U, dU = problem.V, problem._control.space, problem._control.measure
        self.lumped = lumped = fd.dx(domain=V.mesh(), scheme="KMV", degree=1)
        self.space = W = _firedrake.mixed_space([V, V, U, U])
        self.bcs = [bc.reconstruct(V=W.sub(i), g=0) for bc in problem._bcs for i in (0, 1)]
        self.alpha, self.gamma = _copy_of(problem._alpha, U), _copy_of(problem._gamma, V)
        #: The indicators of the active sets.
        self.active_control, self.active_state = fd.Function(U), fd.Function(V)
        #: The iterate. The misfit is y + Φ_γ(y) − y_d.
        self.misfit, self.state, self.adjoint = (fd.Function(V) for _ in range(3))
        self.control = fd.Function(U)

        y, p, u, mu = fd.TrialFunctions(W)
        v, q, w, eta = fd.TestFunctions(W)
        A, chi = self.elliptic, self.active_control
        penalty = self.active_state / self.gamma if problem._gamma else 0
        # The paper's symmetrised system. μ cannot follow the active set, so off it has a diagonal.
        self.jacobian = (
            (1 + penalty) * y * v * lumped + A(p, v)
            + A(y, q) - u * q * dU
            + (self.alpha * u - p + chi * mu) * w * dU
            + (chi * u - (1 - chi) / self.alpha * mu) * eta * dU)
        # u and μ are set from p so that the last two equations hold, and leave no residual.
        self.residual = (self.misfit * v * lumped + A(self.adjoint, v)
                         + A(self.state, q) - self.control * q * dU)

    def elliptic(self, y: Any, v: Any) -> Any:
        """The paper's Ã."""
        kappa, sigma = self._problem._kappa, self._problem._sigma
        form = kappa.expression * fd.inner(fd.grad(y), fd.grad(v)) * fd.dx(self._problem.V.mesh())
        return form if sigma.is_zero() else form + sigma.expression * y * v * self.lumped
