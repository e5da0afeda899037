"""Two further tests of convergence, for an iterate whose plain residual misses the tolerance."""

import numpy as np

from fd_bddc.newton import parameters
from fd_bddc.newton.methods.iterate import Iterate, relative
from fd_bddc.newton.models.interface import Slopes


def residual_beyond_round_off(iterate: Iterate, goal: float) -> float:
    """The relative residual, after each entry has been lowered by its own rounding error.

    That error is proportional to the terms that cancel in the entry. Their size is estimated by
    applying the operators to the iterate with random weights, which keep them from cancelling. If
    the first probe shows that round-off cannot explain the distance to `goal`, the plain residual
    is returned.
    """
    model, unit = iterate.model, parameters.ROUND_OFF
    random = np.random.default_rng(model.comm.rank)
    excess = [abs(row) for row in iterate.defects(iterate.multiplier)]
    excess[0] -= 3 * unit * model.curvature * model.mass * abs(iterate.z)
    lag = abs(iterate.lag) - unit * abs(iterate.mean) if model.is_implicit else None
    for probe in range(parameters.PROBES):
        y, p, u = (values * (2 * random.random(len(values), np.float32) - 1)
                   for values in (iterate.state, iterate.adjoint, iterate.control))
        terms = iterate.linearisation.apply(y, p, u)
        if not probe and lag is None and iterate.residual > goal + (
                parameters.PROBES * unit / parameters.MARGIN
                * relative(model.dual_norms(*terms), iterate.references)):
            return iterate.residual
        excess = [np.maximum(row - unit * abs(term), 0)
                  for row, term in zip(excess, terms, strict=True)]
        if lag is not None:
            lag = np.maximum(lag - unit * abs(iterate.linearisation.means(y, p, u)), 0)
    return float(np.hypot(relative(model.dual_norms(*excess), iterate.references),
                          0 if lag is None else iterate.relative_lag(lag)))


def fresh_error(iterate: Iterate) -> float:
    """The relative change of y and p if they were solved for anew, with the iterate's u and λ.

    It costs one Newton system, in which u and λ are held. That is singular if the state floats, and
    the result is then infinite.
    """
    model, linearisation = iterate.model, iterate.linearisation
    if linearisation.nullspace.floating:
        return np.inf
    step = linearisation.solve(iterate.defects(iterate.multiplier), Slopes(0.0, 0.0),
                               parameters.NEAR_TOLERANCE * parameters.CAUTION)
    return relative(np.array([model.norms(step.state), model.norms(step.adjoint)]),
                    np.array(linearisation.scales.sizes(iterate.state, iterate.adjoint)[:2])) + (
        iterate.relative_lag(iterate.lag) if model.is_implicit else 0)
