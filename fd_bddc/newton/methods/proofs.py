"""Tells when a step shows that the problem has no solution."""

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import NoSolution
from fd_bddc.newton.methods.iterate import Iterate


def require_hope(iterate: Iterate, before: Iterate) -> None:
    """Raise if the step between the two proves that the problem is infeasible or unbounded."""
    model = iterate.model
    if not (model.has_exact_bounds or model.is_implicit):
        return
    dp, dlambda = iterate.adjoint - before.adjoint, iterate.multiplier - before.multiplier
    du: Values = iterate.control - before.control if model.is_implicit else 0.0
    if (model.has_exact_bounds and model.is_quadratic and not model.has_constraints
            and _is_infeasible(iterate, dp, dlambda, 0.0)):
        raise NoSolution("No control within control_bounds can meet state_bounds. Widen either, or "
                         "make the state's bounds a penalty with gamma > 0.")
    if model.has_constraints and model.has_affine_constraints:
        assert isinstance(du, np.ndarray)
        # Only a multiplier that may grow without end counts.
        dmultipliers = (du - model.primal(du)) * np.isinf(_ends(iterate, du))
        if not model.has_affine_equation:
            dp, dlambda = 0 * dp, 0.0
        if _is_infeasible(iterate, dp, dlambda, dmultipliers):
            raise NoSolution(
                "No control within control_bounds can meet constraints"
                + " and state_bounds" * model.has_exact_bounds + ". Widen their bounds, or check "
                "the signs and the units of their functionals.")
    if model.is_implicit and model.is_quadratic:
        assert isinstance(du, np.ndarray)
        dy, du = iterate.state - before.state, model.primal(du)
        for sign in 1, -1:
            if _is_unbounded(before, sign * dy, sign * du):
                raise NoSolution(
                    "The problem is unbounded: the objective falls without end as a control grows. "
                    "Give that control an alpha > 0 or control_bounds, and check the sign of J.")


def _ends(iterate: Iterate, direction: Floats) -> Floats:
    """For each entry, the bound that the control would meet if it went in this direction."""
    law = iterate.model.control_law
    return np.where(direction > 0, law.upper, law.lower)


def _is_infeasible(iterate: Iterate, dp: Floats, dlambda: Values, dmultipliers: Values) -> bool:
    """Whether a step proves that no control meets the state's bounds and the constraints.

    The step changes the adjoint by δp, the state's multiplier by δλ, and the constraints'
    multipliers by `dmultipliers`. If the problem is infeasible, these grow along a certificate of
    Farkas' lemma.

    Let C be F(·; δp), plus each G less its bound times the change of its multiplier. Any feasible
    (y*, u*) has C(y*, u*) ≤ 0. Expanding about the iterate,

        C(y, u) − max ∫ δm (u* − u) ≤ −g·(y* − y),    g = C_y + M δλ,

    if δλ has the sign of an exact bound at which y lies. If the left side is large and g is not, y*
    is out of all reach. So is u*, if only a control without a bound could lower the left side.
    """
    model, linearisation = iterate.model, iterate.linearisation
    dmean = model.primal(linearisation.means(0.0, dp, dmultipliers))
    end = _ends(iterate, dmean)
    bounded = np.isfinite(end)
    margin = -model.total(dp @ iterate.rows[1] + (model.areas * dmean) @ (
        np.where(bounded, end, iterate.control) - iterate.control))
    if model.has_constraints:
        margin += model.total(
            (model.areas * dmultipliers) @ (iterate.mean - model.shift * iterate.control))
    if not margin > 0:
        return False
    force = linearisation.apply(0.0, dp, dmultipliers)[0] + model.mass * dlambda * (
        (model.state_law.gamma == 0) & (dlambda * iterate.multiplier > 0))
    force[model.fixed] = 0
    sizes, _, energy = linearisation.scales.sizes(iterate.state, iterate.adjoint)
    noise = 0.0
    if model.has_constraints:
        # The constraints' excess adds to the natural sizes, and may be their only source. A
        # constraint that is just met leaves round-off in the margin, which `noise` allows for.
        excess = model.control_norm(iterate.lag - model.primal(iterate.lag))
        scales, energy = linearisation.scales, energy + excess ** 2
        sizes = sizes + scales.units[0] * excess / np.sqrt(scales.stiffness)
        noise = parameters.NULL_FOUND * iterate.pull_size * model.control_norm(
            np.asarray(dmultipliers))
    unbounded = model.control_norm(dmean * ~bounded) * np.sqrt(energy / model.typical_alpha)
    return bool(margin > parameters.OUT_OF_REACH * (
        model.dual_norms(force)[0] @ sizes + unbounded + noise))


def _is_unbounded(start: Iterate, dy: Floats, du: Floats) -> bool:
    """Whether a quadratic problem's objective falls without end along the ray (dy, du)."""
    model, law, linearisation = start.model, start.model.control_law, start.linearisation
    size, tiny = model.control_norm(du), 1 / parameters.OUT_OF_REACH
    if not model.control_norm(du * np.isfinite(_ends(start, du))) < tiny * size:
        return False
    curvature = linearisation.curvature(dy, du) + model.total((model.areas * du) @ (law.alpha * du))
    gain = model.total(dy @ start.rows[0] - law.sparsity(du, model.areas)
                       + (model.areas * du) @ (start.mean - law.alpha * start.control))
    is_flat = (curvature < parameters.FLAT * gain
               and size * tiny > model.control_norm(start.control) + start.pull_size)
    if not (is_flat or curvature < -parameters.NULL_GIVEN * size ** 2):
        return False
    # The ray must solve the homogeneous state equation, and meet no state bound or constraint.
    bounds, rest = model.state_law, linearisation.apply(dy, 0.0, du)[1]
    blocked = dy * np.isfinite(np.where(dy > 0, bounds.upper, bounds.lower))
    excess = linearisation.means(dy, 0.0, du)
    excess = (excess - model.primal(excess)) * np.isinf(_ends(start, excess))
    return bool(model.control_norm(excess) < tiny * size
                and (model.norms(blocked) <= tiny * model.norms(dy)).all()
                and (model.dual_norms(rest) <= parameters.MARGIN * model.dual_norms(
                    linearisation.apply(0.0, 0.0, du)[1]).max()).all())
