"""The smoothed optimality system that the interior-point method follows, and Newton's step for it.

It has up to four `Bounded` variables, in this order: the control u, within its bounds; a variable
for the derivative ξ of β|u|, which `sparsity` explains; and the multipliers λ of the state's upper
and lower bound, each of which has one sign. The *force* of a variable's bounds is the dual of its
lower bound less that of its upper. With m the argument of the control's law, the equations are

    α u + ξ − m = the force on u,        γ λ − (y − the state's bound) = the force on λ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fd_bddc.common.arrays import Floats, Mask, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.bounded import Bounded, BoundedChange, bound_kernels
from fd_bddc.newton.methods.iterate import Iterate, Point, state_of
from fd_bddc.newton.methods.method import Line, difference, solve_from
from fd_bddc.newton.methods.sparsity import first_variable, smoothed
from fd_bddc.newton.models.interface import Linearisation, Slopes, Solved


@dataclass(frozen=True, eq=False)
class Inside(Point):
    """A point of the interior-point method, whose `variables` lie strictly inside their bounds."""

    variables: list[Bounded]
    """u, the variable of the sparsity term, and a λ for each of the `walls`."""
    xi: Floats
    """ξ, the smoothed derivative of the sparsity term."""
    walls: list[tuple[int, Floats, Mask]]
    """For each bound that the state has: the sign of its λ, its values, and where it holds."""

    @classmethod
    def around(cls, near: Point, pull: Values, multiplier: Values, gap: float) -> "Inside":
        """A point on the central path for this `gap`, as close to `near` as that allows.

        `pull` estimates m − αu there, which ξ and the bounds of u must balance. `multiplier`
        estimates the state's λ. The stronger either is, the nearer its variable stays to the bound.
        """
        model, scales, law = near.model, near.linearisation.scales, near.model.control_law
        share = gap / model.control_volume
        centred = partial(Bounded.centred, bound_kernels(model.comm), gap=gap)
        on_cells = partial(centred, weights=model.areas, volume=model.control_volume)
        size, xi = np.sqrt(share / scales.natural_alpha), np.clip(pull, -law.beta, law.beta)
        u = on_cells(near.control, share / (abs(pull - xi) + share / size), law.lower, law.upper)
        second, xi = first_variable(law, on_cells, near.control if law.is_entrywise else u.value,
                                    xi, size, share)
        variables = [u, second]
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
                                         model.volume))
        mean = model.means(near.state, u.value, near.adjoint) if model.is_implicit else near.mean
        return cls(model, near.state, u.value, near.adjoint, mean, variables, xi, walls)

    @property
    def multiplier(self) -> Values:
        """λ: the sum of the multipliers of the state's two bounds."""
        return sum((wall.value for wall in self.variables[2:]), 0.0)

    @cached_property
    def gap(self) -> float:
        """The mean of the products of slacks and duals, or zero if there are none."""
        return self.mean_of([v.gap for v in self.variables])

    def mean_of(self, integrals: list[float]) -> float:
        """The mean of a quantity over all bounds, from each variable's integral of it."""
        total, count = self.model.comm.allreduce(
            np.array([sum(integrals), sum(v.count for v in self.variables)]))
        return float(total / (count or 1))

    def rounded(self, near: Point) -> Iterate:
        """The nearest `Iterate`: a point whose state and control obey their laws exactly.

        A vertex is put on the state's bound if its λ outweighs its distance from that bound. `near`
        is a point whose linearisation may stand for this one's.
        """
        model, law, mean = self.model, self.model.state_law, self.mean
        z, stiffness = law.inverse(self.state), near.linearisation.scales.stiffness
        for wall, (sign, bound, exists) in zip(self.variables[2:], self.walls, strict=True):
            held = exists & (sign * wall.value > stiffness * wall.dual.sum(axis=0).clip(0))
            # Under a soft penalty, λ is found more accurately from the state than the state from λ.
            # So z is taken from λ only where γ is small.
            z = np.where(held & (law.gamma * stiffness < model.curvature),
                         bound + (1 + law.gamma) * wall.value / model.curvature, z)
        if model.is_bilinear and self.walls and not model.is_implicit:
            mean = mean + near.linearisation.curved(self.adjoint).means(
                difference(state_of(model, z), self.state, 0.0), 0.0)
        return Iterate.of(model, z, self.adjoint, mean, near=self.control)


class BarrierSystem:
    """The Newton system at an `Inside` point, with all its variables eliminated.

    What is left has the form of the semismooth method's system, with other `Slopes`. The aims for
    the products change only the right-hand side, so one matrix serves all solves of a step.
    """

    def __init__(self, start: Inside, linearisation: Linearisation, damping: Values) -> None:
        self.start, self.linearisation, model = start, linearisation, start.model
        (u, second, *walls), law = start.variables, model.control_law
        gamma = model.state_law.positive_gamma / model.curvature
        self.sparsity = smoothed(law, u, second, start.xi)
        #: The derivative of each λ by y.
        self.derivatives = [wall.free / (gamma + wall.resistance) for wall in walls]
        freedom, radial = self.sparsity.derivative(law.alpha + damping + u.resistance)
        self.slopes = Slopes(freedom, sum(self.derivatives, 0.0), radial=radial,
                             is_stiff=model.largest(damping) < linearisation.scales.natural_alpha)

    def response(self, dmean: Floats) -> Floats:
        """The change of u that a change of m causes."""
        return self.start.model.control_law.response(self.slopes.freedom, self.slopes.radial, dmean)

    def solve(self, aims: Sequence[Floats], earlier: "BarrierLine | None",
              rtol: float) -> "BarrierLine":
        """The step for some `aims`, one for each variable.

        If there is an `earlier` line, only the difference from it is solved for. That also corrects
        the error which its own solve has left.
        """
        start, model, linearisation = self.start, self.start.model, self.linearisation
        shifts, stiffness = self._shifts(aims), self.slopes.stiffness
        dlambda = sum(shifts[1:], 0.0)
        if earlier:
            dy, dp, dmean = earlier.step.state, earlier.step.adjoint, earlier.dmean
        else:
            # The first guess moves a held state onto its bound. A guess of zero would change its
            # multiplier by a huge amount, and that would dominate the residual.
            dy = -dlambda / (stiffness + linearisation.scales.stiffness * model.roughness())
            dp, dmean = 0 * dy, linearisation.means(dy, 0.0)
        step = solve_from(linearisation, start.defects(start.multiplier + dlambda + stiffness * dy),
                          self.slopes, rtol, (dy, dp, shifts[0] + self.response(dmean)), dmean)
        return BarrierLine(self, aims, shifts, replace(
            step, iterations=step.iterations + (earlier.iterations if earlier else 0)))

    def _shifts(self, aims: Sequence[Floats]) -> list[Floats]:
        """The steps that u and each λ would take if m and y did not change."""
        start, model = self.start, self.start.model
        (u, _, *walls), gamma = start.variables, model.state_law.gamma / model.curvature
        du = self.response(start.mean - start.xi - self.sparsity.steps(0.0, aims[1])[1]
                           - model.control_law.alpha * u.value + u.push(aims[0]))
        return [du, *(slope * (start.state - bound - gamma * wall.value + wall.push(aim))
                      for wall, (_, bound, _), slope, aim
                      in zip(walls, start.walls, self.derivatives, aims[2:], strict=True))]


class BarrierLine(Line):
    """A step of the interior-point method. It moves each variable, with its slacks and duals."""

    start: Inside

    def __init__(self, system: BarrierSystem, aims: Sequence[Floats], shifts: list[Floats],
                 step: Solved) -> None:
        super().__init__(system.start, system.linearisation, system.slopes, step)
        du = shifts[0] + system.response(self.dmean)
        second, self._dxi = system.sparsity.steps(du, aims[1])
        steps = [du, second, *(shift + slope * step.state for shift, slope
                               in zip(shifts[1:], system.derivatives, strict=True))]
        self.changes = list(map(BoundedChange, self.start.variables, steps, aims))
        self._rate = self.model.largest([change.rate for change in self.changes])
        #: The longest step, up to 1, that keeps all slacks and duals from becoming negative.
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
                      start.adjoint + length * self.step.adjoint,
                      self._mean_at(state, variables[0].value, length), variables,
                      start.xi + length * self._dxi, start.walls)
