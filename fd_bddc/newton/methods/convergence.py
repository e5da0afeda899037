"""Tells when an iterate is a solution, and when it shows that there is none."""

import numpy as np

from fd_bddc.newton import parameters
from fd_bddc.newton.methods.iterate import Iterate, relative
from fd_bddc.newton.models.interface import Slopes


def residual_beyond_round_off(iterate: Iterate, goal: float) -> float:
    """The relative residual, after each entry has been lowered by its own rounding error.

    That error goes with the size of the entry's terms, which random multiples of the iterate show.
    It gives up, and returns the plain residual, once it is clear that the goal is out of reach.
    """
    model, unit = iterate.model, parameters.ROUND_OFF
    random = np.random.default_rng(model.comm.rank)
    excess = [abs(row) for row in iterate.defects(iterate.multiplier)]
    excess[0] -= 3 * unit * model.curvature * model.mass * abs(iterate.z)
    for probe in range(parameters.PROBES):
        y, p, u = (values * (2 * random.random(len(values), np.float32) - 1)
                   for values in (iterate.state, iterate.adjoint, iterate.control))
        terms = iterate.linearisation.apply(y, p, u)
        if not probe and iterate.residual > goal + parameters.PROBES * unit / parameters.MARGIN * (
                relative(model.dual_norms(*terms), iterate.references)):
            return iterate.residual
        excess = [np.maximum(row - unit * abs(term), 0)
                  for row, term in zip(excess, terms, strict=True)]
    return relative(model.dual_norms(*excess), iterate.references)


def fresh_error(iterate: Iterate) -> float:
    """How far the state and the adjoint are from those that the control and λ give, relatively.

    It takes a Newton system in which neither of these moves.
    """
    model, linearisation = iterate.model, iterate.linearisation
    if linearisation.nullspace.floating:
        return np.inf
    step = linearisation.solve(iterate.defects(iterate.multiplier), Slopes(0.0, 0.0),
                               parameters.NEAR_TOLERANCE * parameters.CAUTION)
    return relative(np.array([model.norms(step.state), model.norms(step.adjoint)]),
                    np.array(linearisation.scales.sizes(iterate.state, iterate.adjoint)[:2]))


def shows_infeasibility(iterate: Iterate, before: Iterate) -> bool:
    """Whether the last changes of p and λ prove that no control within its bounds meets y's.

    This is Farkas' lemma. Any feasible (y*, u*) has F(y*, u*; δp) = 0. Expanding about the iterate,

        F(y, u; δp) − max ∫ δm (u* − u) ≤ −g·(y* − y),    g = Aᵀδp + M δλ,

    if δλ has the sign of an exact bound at which y lies. If the left side is large and g is not,
    y* is out of all reach. So is u*, if only a control without a bound could lower the left side.
    """
    model, law, linearisation = iterate.model, iterate.model.control_law, iterate.linearisation
    if not (model.has_exact_bounds and model.is_quadratic):
        return False
    dp, dmean = iterate.adjoint - before.adjoint, iterate.mean - before.mean
    end = np.where(dmean > 0, law.upper, law.lower)
    bounded = np.isfinite(end)
    margin = -model.total(dp @ iterate.rows[1] + (model.areas * dmean) @ (
        np.where(bounded, end, iterate.control) - iterate.control))
    if not margin > 0:
        return False
    dlambda = iterate.multiplier - before.multiplier
    force = linearisation.apply(0.0, dp, 0.0)[0] + model.mass * dlambda * (
        (model.state_law.gamma == 0) & (dlambda * iterate.multiplier > 0))
    force[model.fixed] = 0
    sizes, _, energy = linearisation.scales.sizes(iterate.state, iterate.adjoint)
    unbounded = np.sqrt(model.total(model.areas @ (dmean * ~bounded) ** 2) * energy
                        / model.typical_alpha)
    return bool(margin > parameters.OUT_OF_REACH * (model.dual_norms(force)[0] @ sizes + unbounded))
