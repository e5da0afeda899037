"""The control's law if a vector is on or off as a whole: ``sparsity="groups"``."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Mask, Values
from fd_bddc.problems.laws import LOWER, UPPER, ZERO, ControlLaw

# So many halvings of an interval leave only round-off.
_BISECTIONS = 60


@dataclass(frozen=True)
class GroupLaw(ControlLaw):
    """u minimises α‖u‖²/2 − m·u + β‖u‖ within its bounds, in each group of entries.

    So u = clip(m / (α + β/‖u‖)), unless it is zero. A scalar is a group of one.
    """

    leads: Mask = field(kw_only=True)
    """Whether each entry is the first of its group."""
    weights: Values = field(default=1.0, kw_only=True)
    """Each entry's weight in the norm of its group, and so in its area. In time it is τ."""
    is_entrywise = False

    def sums(self, values: np.ndarray) -> Floats:
        return np.bincount(self._group, values)[self._group].astype(float)

    def products(self, first: Values, second: Floats) -> Floats:
        return self.sums(self.weights * first * second)

    def __call__(self, mean: Floats) -> Floats:
        return self._at_norms(mean, self._norms_of_control(mean))

    def inverse(self, control: Floats) -> Floats:
        return self.alpha * control + self.beta * _ratio(control, self.norms(control))

    def sparsity(self, control: Floats, areas: Floats) -> float:
        return float(areas @ (self.leads * self.beta / self.weights * self.norms(control)))

    def norms(self, values: Floats) -> Floats:
        return np.sqrt(self.products(values, values))

    def sets(self, mean: Floats) -> Indices:
        norms = self._norms_of_control(mean)
        unclipped, sets = self._unclipped(mean, norms), (mean < 0).view(np.int8)
        sets[unclipped > self.upper] = UPPER
        sets[unclipped < self.lower] = LOWER
        sets[(norms == 0) & (self.beta > 0)] = ZERO
        sets[np.broadcast_to(self.lower == self.upper, sets.shape)] = LOWER
        return sets

    def derivative(self, sets: Indices, control: Floats) -> tuple[Values, Floats | None]:
        """du/dm. In a free group it inverts α I + (β/‖u‖)(I − e eᵀ), where e = u/‖u‖.

        So u follows m more easily along itself than across.
        """
        free, norms = ~self.active(sets), self.norms(control)
        return self.inverted(free, self.alpha, _ratio(self.beta, norms), _ratio(control, norms), 0)

    def inverted(self, free: Mask, diagonal: Values, across: Floats, direction: Floats,
                 softness: Values) -> tuple[Floats, Floats]:
        """Invert diagonal + across (I − e eᵀ) on the free entries, into freedom and radial part.

        e is the `direction`, and `softness` is 1 − ‖e‖². The caller supplies that, since computing
        it from e would lose it in round-off when `across` is large.
        """
        inverse = free / (diagonal + across)
        rest = softness + self.products(np.where(free, diagonal * inverse, 1), direction ** 2)
        radial = inverse * direction * np.sqrt(_ratio(across, rest))
        alone = self.sums(np.ones(len(free))) == 1
        return self.alpha * (inverse + alone * self.weights * radial ** 2), radial * ~alone

    @cached_property
    def _group(self) -> Indices:
        """For each entry, the index of its group."""
        return np.cumsum(self.leads) - 1

    def _unclipped(self, mean: Floats, norms: Values) -> Floats:
        """m / (α + β/‖u‖), for given values of ‖u‖."""
        with np.errstate(divide="ignore"):
            return mean / (self.alpha + self.beta / np.where(self.beta > 0, norms, 1))

    def _at_norms(self, mean: Floats, norms: Values) -> Floats:
        return np.clip(self._unclipped(mean, norms), self.lower, self.upper)

    def _norms_of_control(self, mean: Floats) -> Floats:
        """‖u‖ in each entry's group, for u = law(m).

        It has a formula if no bound acts and α is the same throughout the group. Otherwise it is
        found by bisection.
        """
        alpha = np.broadcast_to(self.alpha, mean.shape)
        norms = np.maximum(self.norms(self.feasible_part(mean)) - self.beta, 0) / alpha
        control = self._at_norms(mean, norms)
        clipped = (control != self._unclipped(mean, norms)) & (control != 0)
        hard = self.sums(clipped | (alpha != alpha[self.leads][self._group]) & (norms > 0)) > 0
        if hard.any():
            norms[hard] = self.restricted(np.flatnonzero(hard))._bisected(mean[hard])
        return norms

    def _bisected(self, mean: Floats) -> Floats:
        """Solve ‖clip(m / (α + β/t))‖ = t for the norm t of each group."""
        low, high = np.zeros(len(mean)), self.norms(self._at_norms(mean, np.inf))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_low = self.norms(self._at_norms(mean, middle)) > middle
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return high


def _ratio(numerator: Values, denominator: Floats) -> Floats:
    """The quotient, but zero where the denominator is zero."""
    return np.divide(numerator, denominator, np.zeros(len(denominator)), where=denominator > 0)
