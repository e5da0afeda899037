"""How the interior-point method smooths the sparsity term, and what that adds to a Newton system.

The term's derivative ξ stands in the control's equation. It is tied to u through one more `Bounded`
variable, the second of an `Inside` point. Each class eliminates ξ and that variable from the
system.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton.methods.bounded import Bounded
from fd_bddc.problems.group_law import GroupLaw
from fd_bddc.problems.laws import ControlLaw


class Sparsity(ABC):
    """The smoothed sparsity term, linearised at one point of the interior-point method."""

    @abstractmethod
    def derivative(self, diagonal: Values) -> tuple[Floats, Floats | None]:
        """du/dm with ξ eliminated, as the freedom and the radial part that `Slopes` take.

        `diagonal` is the derivative by u of the other terms in u's equation.
        """

    @abstractmethod
    def steps(self, du: Values, aim: Floats) -> tuple[Floats, Floats]:
        """The steps of the term's `Bounded` variable and of ξ, for a step of u and an aim."""


def smoothed(law: ControlLaw, control: Bounded, own: Bounded, xi: Floats) -> Sparsity:
    """The `Sparsity` that suits a law. `own` is the term's `Bounded` variable."""
    return _Groups(law, control, own, xi) if isinstance(law, GroupLaw) else _Components(
        law, control, own)


def first_variable(law: ControlLaw, centred: Callable[..., Bounded], control: Floats, pull: Values,
                   size: float, share: float) -> tuple[Bounded, Floats]:
    """The term's `Bounded` variable and ξ on the central path, for the start of the method.

    `pull` is the guess of ξ, and `share` is the product that each slack and its dual shall have.
    `centred` is `Bounded.centred`, waiting for a value, a margin and two bounds. `size` is the
    distance that a free control keeps from zero.
    """
    if isinstance(law, GroupLaw):
        acts = (law.beta > 0) & (law.sums(np.less(law.lower, law.upper) + 0 * control) > 0)
        least = share / np.where(acts, law.beta, 1)
        norms = least + np.hypot(least, law.norms(control))
        return (centred(norms, norms, 0.0, np.where(acts & law.leads, np.inf, 0)),
                acts * law.beta * control / norms)
    # Where the control has one sign only, ξ is fixed.
    lowest = np.where(law.lower >= 0, law.beta, -law.beta)
    xi = centred(pull, share / (abs(control) + size), lowest,
                 np.where(law.upper > 0, law.beta, lowest))
    return xi, xi.value


class _Components(Sparsity):
    """β|u| for each entry. The variable is ξ itself, within ±β, whose bounds have the force −u."""

    def __init__(self, law: ControlLaw, control: Bounded, own: Bounded) -> None:
        self._u, self._own = control, own
        self._alpha, self._slope = law.alpha, own.free / (own.resistance + ~own.free)

    def derivative(self, diagonal: Values) -> tuple[Floats, None]:
        return np.minimum(self._alpha * self._u.free / (diagonal + self._slope), 1), None

    def steps(self, du: Values, aim: Floats) -> tuple[Floats, Floats]:
        step = self._slope * (self._u.value + du + self._own.push(aim))
        return step, step


class _Groups(Sparsity):
    """β‖u‖ for each group of entries. The variable is z ≥ 0, with u = z ξ/β.

    The force of its bound is (β² − ‖ξ‖²)/2β. So in the limit either ‖ξ‖ = β and z = ‖u‖, or u is
    zero. A group's first entry holds its z.
    """

    def __init__(self, law: GroupLaw, control: Bounded, own: Bounded, xi: Floats) -> None:
        self._u, self._own = control, own
        self._law, self._acts = law, law.sums(own.free) > 0
        beta = np.where(self._acts, law.beta, 1)
        self._z, self._e = law.sums(own.value) + ~self._acts, xi / beta
        self._across, squares = self._acts * beta / self._z, law.products(self._e, self._e)
        self._give = self._z / beta
        self._soft = law.sums(own.resistance) * self._give + ~self._acts
        self._total, self._room = self._soft + squares, beta * (1 - squares) / 2

    def derivative(self, diagonal: Values) -> tuple[Floats, Floats]:
        return self._law.inverted(self._u.free, diagonal, self._across,
                                  self._e / np.sqrt(self._total), self._soft / self._total)

    def steps(self, du: Values, aim: Floats) -> tuple[Floats, Floats]:
        law, gap = self._law, self._u.value + du - self._z * self._e
        push = law.sums(self._own.push(aim) + 0 * gap)
        dz = self._acts / self._total * (law.products(self._e, gap)
                                         + self._give * (push - self._room))
        return law.leads * dz, self._across * (gap - self._e * dz)
