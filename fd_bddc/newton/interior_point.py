"""A primal–dual interior-point method, for problems on which the line search crawls.

With a small γ or a tiny α, every Newton direction carries many points across a kink, and the
steps become short. Mehrotra's predictor–corrector method smooths the kinks, and needs 15 to 35
steps whatever α and γ are. Its systems are Newton's with indicators between 0 and 1. It ends
once the active sets have settled, and Newton finishes from there.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.system import Iterate, OptimalitySystem
from fd_bddc.problems.datum import Values

_SIDES = np.array([[1], [-1]])
_TO_BOUNDARY = 0.99
# Duality gaps, over the squared size of the state: below the first the control's sets are roughly
# right, below the second all sets are trusted, and at the third the method ends.
_SMALL_GAP, _SETTLED_GAP, _LAST_GAP = 1e-7, 1e-10, 1e-17


class _Bounded:
    """The minimiser v of c v² / 2 − (x − offset) v between two bounds, for a given field x.

    Rows 0 and 1 of `slack` and `dual` belong to the lower and the upper bound. Their products aim
    at `density` times the gap, which converts a gap per volume to one per unit of `weights`.
    """

    def __init__(self, curvature: Values, offset: Values, lower: Values, upper: Values,
                 weights: Floats, density: float, size: float, gap: float) -> None:
        offset, lower, upper, _ = np.broadcast_arrays(offset, lower, upper, weights)
        self.curvature, self.weights, self.density = curvature, weights, density
        self.free = (upper > lower) & np.isfinite(offset)
        self.offset = np.where(self.free, offset, 0)
        margin = np.minimum(size, (upper - lower) / 2) * self.free
        self.value = np.clip(0, lower + margin, upper - margin)
        self.bounded = np.isfinite([lower, upper]) & self.free
        self.slack = np.where(self.bounded, [self.value - lower, upper - self.value], 1)
        self.dual = self.bounded * (density * gap) / self.slack
        self.slack_step = self.dual_step = np.zeros_like(self.slack)
        #: Where v will end off its bounds: no slack fell faster than its dual.
        self.inside = self.free

    def linearise(self, x: Floats, gap: float | None) -> Floats:
        """Aim at this gap, correcting the last direction, or with None predict for gap zero.

        Returns the value that v takes if x stays. It then changes by `slope` times x's step.
        """
        self._goal = self.bounded * (
            0 if gap is None else self.density * gap - self.slack_step * self.dual_step)
        self.slope = self.free / (self.curvature + (self.dual / self.slack).sum(axis=0))
        self._shift = self.slope * (x - self.offset - self.curvature * self.value
                                    + (_SIDES * self._goal / self.slack).sum(axis=0))
        return self.value + self._shift

    def follow(self, step: Floats) -> float:
        """Find the direction for a step in x. Returns the inverse of its longest length."""
        self._value_step = self._shift + self.slope * step
        self.slack_step = _SIDES * self._value_step * self.bounded
        self.dual_step = (self._goal - self.dual * self.slack_step) / self.slack - self.dual
        return max((-self.slack_step / self.slack).max(initial=0),
                   (-self.dual_step / np.where(self.bounded, self.dual, 1)).max(initial=0))

    def gap(self, length: float) -> float:
        products = (self.slack + length * self.slack_step) * (self.dual + length * self.dual_step)
        return float(products.sum(axis=0) @ self.weights)

    def advance(self, length: float) -> None:
        self.inside = (self.slack_step * self.dual >= self.dual_step * self.slack).all(axis=0)
        self.value = self.value + length * self._value_step
        self.slack = self.slack + length * self.slack_step
        self.dual = self.dual + length * self.dual_step


def interior_point_steps(
        system: OptimalitySystem, stalled: Iterate, solve: Callable[[], tuple[Floats, Floats, int]],
        follow: Callable[[Floats, Floats, Floats], None] | None,
) -> Iterator[tuple[Iterate, float, int]]:
    """Yield each iterate with its step length and Krylov iterations.

    The `stalled` iterate of Newton only tells how large the variables are. `solve` solves the
    system's current linear system. `follow` is told each state, control and adjoint, and may move
    the model there.
    """
    iterate, c = system.first_iterate(), system.scales.curvature
    y, p, mean = iterate.state, iterate.adjoint, iterate.mean
    control, state = system.control_law, system.state_law
    volume, fixed = system.model.volume, system.data.fixed
    state_size = system.scales.size(stalled.state) / np.sqrt(volume)
    penalty_size = state_size + np.sqrt(
        system.total(system.mass @ (stalled.z - stalled.state) ** 2) / volume)
    if system.exact_bounds:  # Newton's multiplier may then be of the size of 1/γ.
        penalty_size = min(penalty_size, 10 * state_size * system.scales.stiffness / c)
    density = volume / system.total(system.areas)
    control_size = state_size * system.scales.control_per_state
    first_gap, gamma = c * state_size * penalty_size, state.positive_gamma
    # The control's positive and negative part, and those of the penalty's derivative Φ_γ(y).
    controls = [_Bounded(control.alpha, sign * control.beta, part(control.lower, 0),
                         part(control.upper, 0), system.areas, density, control_size, first_gap)
                for sign, part in ((1, np.maximum), (-1, np.minimum))]
    penalties = [_Bounded(gamma, bound, lower, upper, c * system.mass, 1 / c, penalty_size,
                          first_gap)
                 for bound, lower, upper in ((state.upper, 0, np.inf), (state.lower, -np.inf, 0))]
    variables = controls + penalties
    measure = system.total([v.density * v.bounded.sum(axis=0) @ v.weights for v in variables])

    def gap(length: float = 0) -> float:
        return system.total([v.gap(length) for v in variables]) / measure

    def direction(goal: float | None) -> tuple[Floats, Floats, float, int]:
        system.residual_at(y + sum(v.linearise(y, goal) for v in penalties), y, p,
                           np.add(*(v.linearise(mean, goal) for v in controls)))
        # An indicator χ gives the control the slope s / α, where 1 / s = 1 + χ² / (1 − χ).
        s = np.minimum(control.alpha * sum(v.slope for v in controls), 1)
        system.set_indicators(2 * np.sqrt(1 - s) / (np.sqrt(1 - s) + np.sqrt(1 + 3 * s)),
                              gamma * sum(v.slope for v in penalties))
        dy, dp, iterations = solve()
        dmean = system.model.means(dy, dp)
        rate = max(*(v.follow(dmean) for v in controls), *(v.follow(dy) for v in penalties))
        return dy, dp, 1 / max(system.comm.allreduce(rate, MPI.MAX), _TO_BOUNDARY), iterations

    last_gap = _LAST_GAP * c * state_size ** 2 * (1e-5 if system.exact_bounds else 1)
    while measure and (current := gap()) > last_gap:
        *_, longest, predictor_iterations = direction(None)
        dy, dp, longest, iterations = direction(
            current * (gap(min(longest, 1)) / current) ** 3)
        length = float(_TO_BOUNDARY * longest)
        y, p = y + length * dy, p + length * dp
        for variable in variables:
            variable.advance(length)
        if follow:
            follow(y, controls[0].value + controls[1].value, p)
        mean = system.means(y, p)
        z = y + sum(v.value for v in penalties)
        if system.exact_bounds and gap() < _SETTLED_GAP * c * state_size ** 2:
            # A free vertex may be far nearer to its bound than its multiplier is to zero, so the
            # rates at which they fall tell the sets (Tapia's indicator).
            z = y - state.excess(y) * (state.gamma == 0)
            z += sum(v.inside * v.value for v in penalties)
        z[fixed] = iterate.z[fixed]
        previous, iterate = iterate, replace(iterate, z=z, adjoint=p, mean=mean)
        yield iterate, length, predictor_iterations + iterations
        if _has_settled(system, previous, iterate, gap() / (c * state_size ** 2)):
            return


def _has_settled(system: OptimalitySystem, previous: Iterate, iterate: Iterate, gap: float) -> bool:
    """Whether Newton can finish. It soon mends a few wrong controls, but not a wrong state."""
    changed = system.total(iterate.changes_from(previous))
    if gap < _SETTLED_GAP and not changed:
        return True
    free = system.total(~iterate.control_law.active(iterate.control_sets))
    return not system.has_state_bounds and gap < _SMALL_GAP and changed < free / 4
