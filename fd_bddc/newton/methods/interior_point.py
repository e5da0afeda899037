"""Mehrotra's primal–dual interior-point method, for problems on which the line search crawls.

With a small γ or a tiny α, every Newton step carries many points across a kink. This method
smooths the kinks, and sharpens them as it goes. Its systems are Newton's with other slopes.
"""

import numpy as np

from fd_bddc.common.arrays import Values
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.barrier import BarrierLine, BarrierSystem, Inside
from fd_bddc.newton.methods.bounded import NO_GAP
from fd_bddc.newton.methods.iterate import Iterate, Point
from fd_bddc.newton.methods.method import Line, Method
from fd_bddc.newton.models.interface import Linearisation


class InteriorPoint(Method):
    """Each step is a predictor, a corrector and some of Gondzio's correctors, with one matrix."""

    name, takes_damping = "interior point", True
    point: Inside

    def __init__(self, near: Iterate, is_warm: bool) -> None:
        """Start from the state and the adjoint of `near`, with a gap as large as `_stake`.

        A warm start with a small residual also lends its control and multipliers, and gets a gap
        that is smaller in proportion.
        """
        model, law = near.model, near.model.control_law
        self._stake = _stake(near)
        #: How many long steps in a row have not lowered the gap.
        self._idle = 0
        if is_warm and near.residual < 1:
            lag = model.total(model.areas @ abs((near.mean - near.argument) * near.control))
            self.point = Inside.around(near, near.argument - law.alpha * near.control,
                                       near.multiplier, self._stake * near.residual + lag)
        else:
            self.point = Inside.around(Point(model, near.state, model.idle_control(), near.adjoint,
                                             near.mean), _room(near), 0.0, self._stake)

    def line(self, linearisation: Linearisation, damping: Values) -> Line:
        system, gap = BarrierSystem(self.point, linearisation, damping), self.point.gap
        aims = [NO_GAP] * len(self.point.variables)
        if not gap:  # Nothing is bounded.
            return system.solve(aims, None, parameters.NEAR_TOLERANCE)
        rough, fine = parameters.ROUGH_TOLERANCE, parameters.NEAR_TOLERANCE
        if self.point.model.has_exact_bounds:
            rough = fine = parameters.EXACT_TOLERANCE
        # The predictor aims at a gap of zero. The nearer it gets, the lower the corrector aims.
        line = system.solve(aims, None, rough)
        # If the gap has stopped falling, some entry leaps from bound to bound. So only re-centre.
        if self._idle > 1:
            return system.solve([change.corrected_aim(0, parameters.CENTRAL * gap)
                                 for change in line.changes], line, fine)
        left = self.point.mean_of([change.gap(line.longest) for change in line.changes]) / gap
        goal = gap * min(left, 1) ** parameters.CENTRING_POWER
        line = system.solve([change.corrected_aim(line.longest, goal) for change in line.changes],
                            line, fine)
        # Gondzio's correctors try for twice the length, by moving the few products that block it.
        low, high = parameters.CENTRAL * goal, goal / parameters.CENTRAL
        for _ in range(parameters.CORRECTORS):
            if line.longest > parameters.LONG_STEP:
                break
            ahead = min(1, 2 * line.longest + parameters.MARGIN)
            other = system.solve([change.centred_aim(ahead, low, high) for change in line.changes],
                                 line, rough)
            if other.longest <= line.longest:
                line.iterations = other.iterations
                break
            line = other
        return line

    def go(self, line: Line, length: float, point: Point) -> Iterate:
        assert isinstance(point, Inside) and isinstance(line, BarrierLine)
        is_idle = min(length, point.gap / (self.point.gap or 1)) > parameters.LONG_STEP
        self._idle = (self._idle + 1) * is_idle
        self.point, alpha = point, point.model.control_law.alpha
        if line.length < parameters.JAMMED:
            self.point = Inside.around(point, point.mean - alpha * point.control, point.multiplier,
                                       point.gap / parameters.MARGIN)
        self.blur = float(np.sqrt(self.point.gap / self._stake))
        if not (inside := point.rounded(point)).residual < 1:
            return inside
        # The whole step may cross a bound, but near a regular solution it is far nearer to it.
        whole = line.at(1).rounded(point)
        return whole if whole.residual < parameters.MARGIN * inside.residual else inside


def _room(iterate: Iterate) -> Values:
    """The first `pull` of `Inside.around`: G − b for each bound that a constraint meets, else 0.

    The further a bound is away, the smaller its multiplier then starts.
    """
    model = iterate.model
    if not model.has_constraints:
        return 0.0
    excess = iterate.mean - model.shift * iterate.control
    return (excess - model.primal(excess)) * (model.control_law(excess) == 0)


def _stake(iterate: Iterate) -> float:
    """An estimate of how much of the objective depends on the control: the first gap.

    It adds what can be gained by following J′, and the cost of the present state.
    """
    model, scales = iterate.model, iterate.linearisation.scales
    slopes = model.pull_norms(model.rows(iterate.state, model.primal(iterate.control),
                                         0 * iterate.adjoint)[0])
    squares = model.norms(model.centred(iterate.state)) ** 2
    # Under its bounds the state may have to move, whatever the control then costs.
    weights = np.maximum(scales.curvatures, scales.stiffness * model.has_state_bounds)
    # An implicit law's residual counts too: the constraints' excess, and J's slope in the controls.
    lag = model.control_norm(iterate.lag) ** 2 / scales.natural_alpha if model.is_implicit else 0
    if model.has_constraints:  # A constraint may force the state to pay its whole penalty.
        lag += model.curvature * model.total(model.state_law.cost(iterate.state, model.mass))
    return float(np.sum((slopes * scales.units[0]) ** 2) / scales.stiffness
                 + weights @ squares + lag) or scales.stiffness * model.volume
