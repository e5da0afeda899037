"""Keeps the semismooth method's systems solvable when the state floats.

The state *floats* if A is singular and the control acts along a null vector of Aᵀ, as in a pure
Neumann problem. The state equation then has a solution only if the control balances the load along
that vector, and only controls that are not at a bound can do so.
"""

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
    """The iterate, with its adjoint shifted along each null vector until the load is balanced.

    The shift changes the control through its law. It is needed only while too few controls are
    free. Under an implicit law it is never needed, since the matrix then has `Layout.anchor`.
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
    """The multiple of a null `vector` to add to the adjoint, so that the load is balanced.

    `means` is the change of m for one such vector. The result is zero if the load is balanced
    already, or if no shift does it for a nonlinear problem. For a linear one that raises
    `NoSolution`.
    """
    model, law = iterate.model, iterate.model.control_law
    weights, load = model.areas * means, model.total(vector @ iterate.rows[1])

    def imbalance(shift: float) -> float:
        return load + model.total(weights @ (law(iterate.mean + shift * means) - iterate.control))

    start = imbalance(0)
    noise = parameters.NULL_FOUND * model.total(abs(vector) @ abs(iterate.rows[1])
                                                + abs(weights) @ abs(iterate.control))
    if abs(start) <= noise:
        return 0.0
    # If every control were free, this shift would do. Bounds can only make the true one larger.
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
