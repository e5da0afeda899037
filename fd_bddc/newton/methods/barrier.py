"""The smoothed optimality system that the interior-point method follows, and Newton's step for it.

It has up to four `Bounded` variables. The control u lies within its bounds, and the derivative ξ of
β|u| within ±β. The multipliers λ of the state's upper and lower bound each have a sign. Each
variable's equation sets an expression equal to the force of its own bounds:

    for u: α u + ξ − m        for ξ: −u        for λ: γ λ − (y − the state's bound)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fd_bddc.common.arrays import Floats, Mask, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.bounded import Bounded, Change, bound_kernels
from fd_bddc.newton.methods.iterate import Iterate, Point, state_of
from fd_bddc.newton.methods.method import Line, difference
from fd_bddc.newton.models.interface import Linearisation, Model, Rows, Slopes, Solved
from fd_bddc.newton.models.scales import roughness_of


@dataclass(frozen=True, eq=False)
class Inside(Point):
    """A point with its variables: u, ξ, and a λ for each of the `walls`."""

    variables: list[Bounded]
    walls: list[tuple[int, Floats, Mask]]
    """For each bound that the state has: the sign of its λ, its values, and where it holds."""

    @classmethod
    def around(cls, near: Point, pull: Values, multiplier: Values, gap: float) -> "Inside":
        """With this gap, near a point that has these ξ + the force on u's bounds, and this λ."""
        model, scales, law = near.model, near.linearisation.scales, near.model.control_law
        on_cells, share = (model.areas, model.control_volume, gap), gap / model.control_volume
        centred = partial(Bounded.centred, bound_kernels(model.comm))
        size, xi = np.sqrt(share / scales.natural_alpha), np.clip(pull, -law.beta, law.beta)
        u = centred(near.control, share / (abs(pull - xi) + share / size), law.lower, law.upper,
                    *on_cells)
        # Where the control has one sign only, ξ is fixed.
        least = np.where(law.lower >= 0, law.beta, -law.beta)
        variables = [u, centred(xi, share / (abs(near.control) + size), least,
                                np.where(law.upper > 0, law.beta, least), *on_cells)]
        share, gamma = gap / model.volume, model.state_law.gamma / model.curvature
        walls = []
        for sign, bound in (1, model.state_law.upper), (-1, model.state_law.lower):
            exists = np.isfinite(bound) & np.ones(len(model.mass), bool)
            exists[model.fixed] = False
            if model.total(exists):
                walls.append((sign, np.where(exists, bound, 0), exists))
                distance = np.maximum(sign * (walls[-1][1] - near.state), 0) + np.sqrt(
                    share * (1 / scales.stiffness + gamma))
                lower, upper = (np.where(exists, end, 0) for end in sorted([0, sign * np.inf]))
                variables.append(centred(multiplier, share / distance, lower, upper, model.mass,
                                         model.volume, gap))
        return cls(model, near.state, u.value, near.adjoint, near.mean, variables, walls)

    @property
    def multiplier(self) -> Values:
        return sum((wall.value for wall in self.variables[2:]), 0.0)

    @cached_property
    def gap(self) -> float:
        """The mean of the products of slacks and duals, or zero if there are none."""
        return self.mean_of([v.gap for v in self.variables])

    def mean_of(self, integrals: list[float]) -> float:
        """The mean over all bounds, from an integral over those of each variable."""
        total, count = self.model.comm.allreduce(
            np.array([sum(integrals), sum(v.count for v in self.variables)]))
        return float(total / (count or 1))

    def rounded(self, near: Point) -> Iterate:
        """The iterate next to it. A vertex is held if its λ outweighs its distance from the bound.

        `near` is a point whose linearisation may stand for this one's.
        """
        model, law, mean = self.model, self.model.state_law, self.mean
        z, stiffness = law.inverse(self.state), near.linearisation.scales.stiffness
        for wall, (sign, bound, exists) in zip(self.variables[2:], self.walls, strict=True):
            held = exists & (sign * wall.value > stiffness * wall.dual.sum(axis=0).clip(0))
            # Under a soft penalty the state tells λ better than λ tells the state.
            z = np.where(held & (law.gamma * stiffness < model.curvature),
                         bound + (1 + law.gamma) * wall.value / model.curvature, z)
        if model.is_bilinear and self.walls:
            mean = mean + near.linearisation.curved(self.adjoint).means(
                difference(state_of(model, z), self.state, 0.0), 0.0)
        return Iterate.of(model, z, self.adjoint, mean, near=self.control)


class BarrierSystem:
    """The Newton system at a point, for any aims of the products. One matrix serves them all."""

    def __init__(self, start: Inside, linearisation: Linearisation, damping: Values) -> None:
        self.start, self.linearisation, model = start, linearisation, start.model
        (u, xi, *walls), alpha = start.variables, model.control_law.alpha
        gamma = model.state_law.positive_gamma / model.curvature
        xi_slope = xi.free / (xi.resistance + ~xi.free)
        #: The derivatives of u by m, of ξ by u, and of each λ by y.
        self.derivatives = [u.free / (alpha + damping + u.resistance + xi_slope), xi_slope,
                            *(wall.free / (gamma + wall.resistance) for wall in walls)]
        self.slopes = Slopes(np.minimum(alpha * self.derivatives[0], 1),
                             sum(self.derivatives[2:], 0.0),
                             is_stiff=model.largest(damping) < linearisation.scales.natural_alpha)

    def solve(self, aims: Sequence[Floats], earlier: "BarrierLine | None",
              rtol: float) -> "BarrierLine":
        """Solve for the difference from an earlier line, which also mends that line's error."""
        start, model, linearisation = self.start, self.start.model, self.linearisation
        shifts, stiffness = self._shifts(aims), self.slopes.stiffness
        dlambda = sum(shifts[2:], 0.0)
        if earlier:
            dy, dp, dmean = earlier.step.state, earlier.step.adjoint, earlier.dmean
        else:  # A state that is held nearly meets its bound, rather than lose its multiplier.
            dy = -dlambda / (stiffness + linearisation.scales.stiffness * roughness_of(model))
            dp, dmean = 0 * dy, linearisation.means(dy, 0.0)
        rows: Rows = [row - change for row, change in zip(
            start.defects(start.multiplier + dlambda + stiffness * dy),
            linearisation.apply(dy, dp, shifts[0] + self.derivatives[0] * dmean), strict=True)]
        more = linearisation.solve(rows, self.slopes, rtol)
        return BarrierLine(self, aims, shifts, Solved(
            dy + more.state, dp + more.adjoint,
            more.iterations + (earlier.iterations if earlier else 0), more.solver))

    def _shifts(self, aims: Sequence[Floats]) -> list[Floats]:
        """How far each variable moves if what it depends on stays."""
        start, model, slopes = self.start, self.start.model, self.derivatives
        (u, xi, *walls), gamma = start.variables, model.state_law.gamma / model.curvature
        dxi = slopes[1] * (u.value + xi.push(aims[1]))
        du = slopes[0] * (start.mean - xi.value - dxi - model.control_law.alpha * u.value
                          + u.push(aims[0]))
        return [du, dxi, *(slope * (start.state - bound - gamma * wall.value + wall.push(aim))
                           for wall, (_, bound, _), slope, aim
                           in zip(walls, start.walls, slopes[2:], aims[2:], strict=True))]


class BarrierLine(Line):
    """The step moves all variables, and their slacks and duals."""

    start: Inside

    def __init__(self, system: BarrierSystem, aims: Sequence[Floats], shifts: list[Floats],
                 step: Solved) -> None:
        super().__init__(system.start, system.linearisation, system.slopes, step)
        slopes, variables = system.derivatives, self.start.variables
        du = shifts[0] + slopes[0] * self.dmean
        steps = [du, *(shift + slope * cause for shift, slope, cause in zip(
            shifts[1:], slopes[1:], (du, step.state, step.state), strict=False))]
        self.changes = list(map(Change, variables, steps, aims))
        self._rate = self.model.largest([change.rate for change in self.changes])
        #: The length, at most 1, at which a slack or a dual vanishes.
        self.longest = 1 / max(self._rate, 1)

    @property
    def length(self) -> float:
        return 1 / max(self._rate / parameters.TO_BOUNDARY, 1)

    @property
    def dcontrol(self) -> Floats:
        return self.changes[0].step

    def at(self, length: float) -> Inside:
        start, variables = self.start, [change.at(length) for change in self.changes]
        state = start.state + length * self.step.state
        return Inside(self.model, state, variables[0].value,
                      start.adjoint + length * self.step.adjoint, self._mean_at(state, length),
                      variables, start.walls)
