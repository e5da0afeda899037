"""A state that floats, as in a pure Neumann problem, is held only by the controls that are free."""

import numpy as np
from scipy.optimize import brentq

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import NoSolution
from fd_bddc.newton.methods.iterate import Iterate


def is_held(iterate: Iterate, free: Mask) -> bool:
    """Whether the free controls can balance any load along the floating directions."""
    model = iterate.model
    means = np.array([change / model.largest(abs(change))
                      for _, change in iterate.linearisation.nullspace.floating])
    if not len(means):
        return True
    values = np.linalg.eigvalsh(model.comm.allreduce((means * free) @ means.T))
    return bool(values[0] > parameters.NULL_FOUND * max(values[-1], 1))


def balanced(iterate: Iterate) -> Iterate:
    """If the state is not held, shift the adjoint until the control balances each such load.

    Under an implicit law the Newton matrix holds it, by `Layout.anchor`.
    """
    model = iterate.model
    if model.is_implicit or is_held(iterate, ~model.control_law.active(iterate.control_sets)):
        return iterate
    for vector, means in iterate.linearisation.nullspace.floating:
        if shift := _shift(iterate, vector, means):
            iterate = Iterate.of(model, iterate.z, iterate.adjoint + shift * vector,
                                 iterate.mean + shift * means)
    return iterate


def _shift(iterate: Iterate, vector: Floats, means: Floats) -> float:
    """It is zero if the load is balanced already, or cannot be."""
    model, law = iterate.model, iterate.model.control_law
    weights, load = model.areas * means, model.total(vector @ iterate.rows[1])

    def imbalance(shift: float) -> float:
        return load + model.total(weights @ (law(iterate.mean + shift * means) - iterate.control))

    start = imbalance(0)
    noise = parameters.NULL_FOUND * model.total(abs(vector) @ abs(iterate.rows[1])
                                                + abs(weights) @ abs(iterate.control))
    if abs(start) <= noise:
        return 0.0
    # The shift that would do if every control were free is the least that can.
    least = -start / model.total(weights @ (means / law.alpha))
    for far in (least * size for size in parameters.SIZES if size > 1):
        if imbalance(far) * start <= 0:
            return brentq(imbalance, 0, far, xtol=np.finfo(float).tiny,
                          maxiter=parameters.ROOT_ITERATIONS, disp=False)
    if model.is_quadratic and abs(imbalance(far)) > noise:
        raise NoSolution(
            "The state equation has no solution. Its operator is singular, as with no Dirichlet "
            "condition and no reaction, and no control within control_bounds balances its load. "
            "Widen the bounds, or add a boundary condition.")
    return 0.0
