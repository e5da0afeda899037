"""The pointwise part of the optimality system: the control and the state as functions of the
dual variables, and the sets on which these functions are linear."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from fd_bddc.common import threads
from fd_bddc.common.arrays import Floats, Indices, Mask, Values

CONTROL_SETS = ("positive", "negative", "zero", "lower", "upper")
STATE_SETS = ("state_lower", "state_upper")
POSITIVE, NEGATIVE, ZERO, LOWER, UPPER = range(5)
STATE_LOWER, STATE_UPPER = range(2)
NO_SET = -1
_BLOCK = 1 << 16


@dataclass(frozen=True)
class Law:
    """A pointwise function. Each attribute has a value for each cell or vertex, or one for all."""

    is_entrywise: ClassVar[bool] = True
    """Whether each entry's result depends on that entry alone, so that any slice is a law too."""

    def restricted(self, points: Indices | slice) -> Self:
        """The law at some of its cells or vertices."""
        return replace(self, **{field.name: value[points] for field in fields(self)
                                if np.ndim(value := getattr(self, field.name))})


@dataclass(frozen=True)
class ControlLaw(Law):
    """u = clip(shrink(m, β) / α, u_a, u_b), of the mean m = p̄ + α u_d.

    p̄ is the cell mean of −F_u(y; p), which for F = Ay − Bu is that of the adjoint p.
    """

    alpha: Values
    beta: Values
    lower: Values
    upper: Values
    target: Values = 0.0

    def __call__(self, mean: Floats) -> Floats:
        control = np.clip(mean, -self.beta, self.beta)
        np.subtract(mean, control, out=control)
        control /= self.alpha
        return np.clip(control, self.lower, self.upper, out=control)

    def inverse(self, control: Floats) -> Floats:
        """An argument m for which the law gives this control, which must be within its bounds."""
        return self.alpha * control + self.beta * np.sign(control)

    def argument_for(self, control: Floats, mean: Floats) -> Floats:
        """`mean` where the law maps that to the control, and elsewhere the control's `inverse`."""
        return np.where(self.sums(self(mean) != control), self.inverse(control), mean)

    def cost(self, control: Floats, areas: Floats) -> float:
        """(α/2)‖u − u_d‖²."""
        return float(areas @ (self.alpha / 2 * (control - self.target) ** 2))

    def sparsity(self, control: Floats, areas: Floats) -> float:
        """β‖u‖₁."""
        return float(areas @ (self.beta * abs(control)))

    def sums(self, values: np.ndarray) -> Floats:
        """For each entry, the sum over its group. Here each entry is a group of its own."""
        return values

    def products(self, first: Values, second: Floats) -> Floats:
        """For each entry, the inner product of two arrays over its group."""
        return first * second

    def norms(self, values: Floats) -> Floats:
        """For each entry, the norm of an array over its group."""
        return abs(values)

    def feasible_part(self, mean: Floats) -> Floats:
        """m, but zero where a bound keeps a control of zero from moving in m's direction."""
        return mean * np.where(mean > 0, self.upper > 0, self.lower < 0)

    def sets(self, mean: Floats) -> Indices:
        """The set of each cell. Without sparsity, a cell with m = 0 counts as inactive."""
        sets = (mean < 0).view(np.int8)
        if np.any(self.beta):
            sets[(mean <= self.beta) & (mean >= np.where(self.beta, -self.beta, 1))] = ZERO
        # A bound is reached at m = α bound ± β.
        lower, upper = self.lower, self.upper
        reached = self.alpha * lower + np.where(lower > 0, 1, -1) * self.beta
        sets[mean < np.where(lower == upper, np.inf, reached)] = LOWER
        sets[mean > self.alpha * upper + np.where(upper < 0, -1, 1) * self.beta] = UPPER
        return sets

    def slope(self, sets: Indices) -> Floats:
        return ~self.active(sets) / self.alpha

    def derivative(self, sets: Indices, control: Floats) -> tuple[Any, Floats | None]:
        """du/dm, as the `freedom` and the `radial` part that `response` takes."""
        return ~self.active(sets), None

    def response(self, freedom: Values, radial: Floats | None, dmean: Values) -> Floats:
        """δu for a change of the mean."""
        change = np.asarray(freedom / self.alpha * dmean)
        return change if radial is None else change + radial * self.products(dmean, radial)

    def inverse_response(self, freedom: Values, radial: Floats | None, dcontrol: Floats) -> Floats:
        """A change of the mean whose `response` is this change of the free controls."""
        stiffness = self.alpha / (freedom + (freedom == 0))
        dmean = stiffness * dcontrol
        if radial is not None:
            dmean -= stiffness * radial * self.products(radial, dmean) / (
                1 + self.products(stiffness, radial ** 2))
        return dmean

    def matrix(self, freedom: Floats, radial: Floats | None) -> Floats:
        """`response` as a dense matrix, for a law of a few entries."""
        return np.array([self.response(freedom, radial, unit) for unit in np.eye(len(freedom))])

    @staticmethod
    def active(sets: Indices) -> Mask:
        return sets >= ZERO


@dataclass(frozen=True)
class StateLaw(Law):
    """The state y as a function of z = y + λ, where λ is the multiplier of the state's bounds.

    With a penalty, λ = Φ_γ(y) is its derivative. Where γ = 0 the law is y = clip(z).
    """

    gamma: Values
    lower: Values
    upper: Values
    least_gamma: float = 0.0
    """What stands for γ = 0 in Newton's matrix, which needs 1/γ."""

    def __call__(self, z: Floats) -> Floats:
        if self.unbounded:
            return z
        inside = np.clip(z, self.lower, self.upper)
        return inside + self.gamma / (1 + self.gamma) * (z - inside)

    @property
    def unbounded(self) -> bool:
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    @property
    def positive_gamma(self) -> Values:
        """γ, with `least_gamma` in place of zero."""
        return np.where(self.gamma > 0, self.gamma, self.least_gamma)[()]

    def inverse(self, y: Floats) -> Floats:
        """A z for which the law gives y. Where γ = 0 it is y, whose excess then marks it as
        active."""
        return y if self.unbounded else y + self._penalty_slope(y)

    def multiplier(self, z: Floats) -> Floats:
        """λ = z − y, without the round-off of that difference."""
        return self.excess(z) / (1 + self.gamma)

    def excess(self, y: Floats) -> Floats:
        """How far y is above its upper bound, or with a minus sign below its lower one."""
        return y - np.clip(y, self.lower, self.upper)

    def cost(self, y: Floats, mass: Floats) -> float:
        """The penalty."""
        if self.unbounded:
            return 0.0
        return float(mass @ (self.excess(y) * self._penalty_slope(y)) / 2)

    def _penalty_slope(self, y: Floats) -> Floats:
        return self.excess(y) / np.where(self.gamma > 0, self.gamma, np.inf)

    def sets(self, z: Floats) -> Indices:
        sets = np.full(len(z), NO_SET, np.int8)
        np.putmask(sets, z < self.lower, STATE_LOWER)
        np.putmask(sets, z > self.upper, STATE_UPPER)
        return sets

    def slope(self, sets: Indices) -> Floats:
        gamma = self.positive_gamma
        return np.where(self.active(sets), gamma / (1 + gamma), 1)

    @staticmethod
    def active(sets: Indices) -> Mask:
        return sets != NO_SET


def in_blocks(function: Callable[..., Any], law: Law, *arrays: Any) -> Iterator[Any]:
    """``function(law, *arrays)`` for one block of points after another.

    The temporaries then stay in cache. For the whole mesh they would set the peak memory.
    """
    return (_on_block(function, law, arrays, block) for block in _blocks(law, len(arrays[0])))


def pointwise(function: Callable[..., Any], law: Law, *arrays: Any) -> Any:
    """``function(law, *arrays)``, found in blocks, which threads share."""
    first, *others = _blocks(law, len(arrays[0]))
    values = _on_block(function, law, arrays, first)
    result = np.empty(len(arrays[0]), values.dtype)
    result[first] = values

    def work(blocks: Iterator[slice]) -> None:
        for block in blocks:
            result[block] = _on_block(function, law, arrays, block)

    threads.for_each(work, others)
    return result


def _blocks(law: Law, points: int) -> list[slice]:
    if not law.is_entrywise:
        return [slice(None)]
    return [slice(start, start + _BLOCK) for start in range(0, points or 1, _BLOCK)]


def _on_block(function: Callable[..., Any], law: Law, arrays: Sequence[Any], block: slice) -> Any:
    return function(law.restricted(block),
                    *(array[block] if np.ndim(array) else array for array in arrays))
