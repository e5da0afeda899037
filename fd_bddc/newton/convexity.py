"""How much of a nonlinear problem's curvature its model keeps."""

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.system import OptimalitySystem

NEWTON, GAUSS_NEWTON, _MOST_DAMPED = 0, 1, 12


class Convexity:
    """Newton's model has all second derivatives, and may curve downwards.

    Gauss–Newton's lacks those of F, and is convex if J is. At higher levels it also has the term
    (ν/2)‖y − y_k‖², with ν four times as large at each, which makes it convex for any J.
    """

    def __init__(self, system: OptimalitySystem, level: int) -> None:
        self._system, self.level = system, level
        self._highest = GAUSS_NEWTON if system.forms.expansion.quadratic else _MOST_DAMPED

    @property
    def can_grow(self) -> bool:
        return self.level < self._highest

    def expand(self, state: Floats, control: Floats, adjoint: Floats) -> None:
        """Make the system's model that of this level, about a point."""
        damping = self._system.scales.curvature * 4.0 ** (self.level - 3)
        self._system.model.expand(state, control, adjoint if self.level == NEWTON else 0.0,
                                  damping if self.level > GAUSS_NEWTON else 0.0)
