"""Decides when an iterate is a solution, and when there can be none."""

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI

from fd_bddc.common.arrays import Floats
from fd_bddc.newton.options import NewtonOptions
from fd_bddc.newton.system import Iterate, OptimalitySystem
from fd_bddc.problems.laws import ControlLaw, in_blocks, pointwise

# The rounding error of an entry of the residual is taken as machine precision times `_MARGIN`
# times the sum of what `_PROBES` random multiples of the iterate give it.
_PROBES, _MARGIN = 6, 3
# Exact bounds cannot be met if meeting them would cost this much more than anything else.
_UNAFFORDABLE = 1e5
#: Below this relative residual, changes of the objective are round-off and judge no step.
LOCAL = 1e-6


def relative(norms: Floats, references: Floats) -> float:
    """The relative residual. A norm that has no reference yet counts as 1."""
    return float(np.hypot.reduce(
        np.divide(norms, references, np.sign(norms), where=references > 0).ravel()))


def is_small(system: OptimalitySystem, iterate: Iterate, norms: Floats, references: Floats,
             options: NewtonOptions, settled: bool, stagnant: bool) -> bool:
    """Whether the last residual meets the tolerances.

    Round-off is allowed for once the sets have `settled`, or the residual has stopped falling.
    """
    goal = max(options.rtol, options.atol / references[0, 0] if references[0, 0] else 0)
    residual = relative(norms, references)
    if residual <= goal or not (settled or stagnant and residual < 1e-4):
        return residual <= goal
    if settled and stagnant:
        references = system.scales.references(iterate.state, iterate.adjoint, lenient=True)
    model, random = system.model, np.random.default_rng(system.comm.rank)
    control = pointwise(lambda law, mean, sets: abs(law(mean)) + abs(mean) * law.slope(sets),
                        system.control_law, iterate.mean, iterate.control_sets)
    excess = [abs(row) for row in system.right_hand_side]
    unit = _MARGIN * np.finfo(float).eps
    excess[0] -= 3 * unit * system.scales.curvature * system.mass * abs(iterate.z)
    for probe in range(_PROBES):
        y, p = (values * (2 * random.random(len(values), np.float32) - 1)
                for values in (iterate.state, iterate.adjoint))
        terms = model.apply(y, p, control)
        if not probe and residual > goal + 10 * _PROBES * unit * relative(
                model.dual_norms(*terms), references):
            return relative(norms, references) <= goal
        excess = [np.maximum(row - unit * abs(term), 0)
                  for row, term in zip(excess, terms, strict=True)]
    return relative(model.dual_norms(*excess), references) <= goal


def check_dirichlet_values(system: OptimalitySystem) -> None:
    """Raise if they break an exact bound of the state."""
    law, values = system.data.state_law, np.zeros(len(system.mass))
    values[system.data.fixed] = system.data.fixed_values
    excess = (abs(law.excess(values)) * (law.gamma == 0))[system.data.fixed]
    worst = system.comm.allreduce(excess.max(initial=0), MPI.MAX)
    if worst > 1e-12 * system.scales.size(values) / np.sqrt(system.model.volume):
        raise ConvergenceError(
            f"No control can meet state_bounds: bcs hold the state {worst:.3g} beyond them. Widen "
            "the bounds there, or make them a penalty with gamma > 0.")


def check_feasible(system: OptimalitySystem, iterate: Iterate, norms: Floats, idle: bool) -> None:
    """Raise if the last residual shows that no control can meet the exact bounds.

    By weak duality, a control that meets them costs at least F(y, u; p) more than the iterate.
    That grows without end if there is none. Newton is then `idle`: its whole steps add to the
    multiplier, and change neither the sets nor the residual.
    """
    size = system.scales.size(iterate.state)
    bound = -system.total(iterate.adjoint @ system.right_hand_side[1])
    usual = system.scales.stiffness * size ** 2 + system.total(list(in_blocks(
        ControlLaw.cost, system.control_law, iterate.control, system.areas)))
    if idle or bound > _UNAFFORDABLE * usual + 1e2 * norms[0].sum() * size:
        raise ConvergenceError(
            "No control within control_bounds can meet state_bounds"
            + ("" if system.forms.expansion.exact else ", as far as Newton can tell from here")
            + ". Widen either, or make the state's bounds a penalty with gamma > 0.")
