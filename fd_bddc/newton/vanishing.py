"""The least β at which controls of zero are optimal."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from scipy.optimize import linprog

from fd_bddc.common.arrays import Floats
from fd_bddc.newton import parameters
from fd_bddc.newton.methods.iterate import Iterate
from fd_bddc.newton.models.interface import Slopes
from fd_bddc.newton.models.stated import StatedModel
from fd_bddc.problems.laws import ControlLaw


def least_beta(model: StatedModel, idle: Iterate, law: ControlLaw, owners: Sequence[int]) -> float:
    """The least β for which `idle`, the solution with all controls held at zero, is optimal.

    `law` is the controls' law in the user's units, and `owners` has the constraint of each
    multiplier.

    Zero is optimal if the law's argument m nowhere exceeds β. But m is not unique if a constraint
    is active, whose multiplier is then arbitrary, or if the state floats, so that the adjoint can
    be shifted. Each of these adds a direction in which m may move, and the answer is the least
    maximum of m over all such moves.
    """
    controls, units, linearisation = model.controls, model.units, idle.linearisation
    changes = [means for _, means in linearisation.nullspace.floating]
    ranges: list[tuple[float, float]] = [(-np.inf, np.inf)] * len(changes)
    excess, lower, upper = map(controls.numbers_of, (idle.mean, law.lower, law.upper))
    for slot, owner in enumerate(owners, controls.count - controls.multipliers):
        if abs(excess[slot]) * model.volume ** 0.5 <= parameters.NULL_GIVEN * idle.pull_size:
            unit = controls.with_numbers(0.0, np.eye(controls.count)[slot])
            step = linearisation.solve([-row for row in linearisation.apply(0.0, 0.0, unit)],
                                       Slopes(0.0, 0.0), parameters.FINEST_TOLERANCE)
            changes.append(linearisation.means(step.state, step.adjoint, unit))
            ranges.append((lower[slot], upper[slot]))
        elif (upper if excess[slot] > 0 else lower)[slot]:
            raise ValueError(f"Controls of zero break constraints[{owner}], so no beta makes them "
                             "vanish. Widen its bounds.")
    mean, *directions = (model.primal(units.user_means(values)) for values in (idle.mean, *changes))
    return _minimax(model.comm, law, mean, directions, ranges)


def _minimax(comm: MPI.Comm, law: ControlLaw, mean: Floats, directions: list[Floats],
             ranges: list[tuple[float, float]]) -> float:
    """Minimise the maximum norm of mean + Σ wᵢ directionsᵢ, over weights wᵢ in their `ranges`.

    An entry does not count if a bound keeps the control from following it. The function is convex,
    so Kelley's method of cutting planes finds the minimum: each round adds the tangent plane at the
    latest weights to a small linear programme.
    """
    def largest(values: Floats) -> float:
        return comm.allreduce(float(abs(values).max(initial=0)), MPI.MAX)

    size = largest(mean) or 1
    scaled = np.array([d / (largest(d) or 1) for d in directions]).reshape(len(ranges), len(mean))
    weights, best, cuts = np.zeros(len(ranges)), np.inf, list[Floats]()
    for _ in range(parameters.MOST_CUTS):
        pull = law.feasible_part(mean / size + weights @ scaled)
        norms = law.norms(pull)
        value, rank = comm.allreduce((norms.max(initial=0), comm.rank), MPI.MAXLOC)
        best = min(best, value)
        if not (value and ranges):
            break
        worst = law.sums(np.arange(len(mean)) == (norms.argmax() if rank == comm.rank else -1)) > 0
        slope = comm.allreduce(scaled[:, worst] @ pull[worst] / value)
        cuts.append(np.array([*slope, -1, slope @ weights - value]))
        found = linprog([0] * len(ranges) + [1], np.array(cuts)[:, :-1], np.array(cuts)[:, -1],
                        bounds=[*ranges, (0, np.inf)],
                        options={"primal_feasibility_tolerance": parameters.NULL_GIVEN / 100})
        weights, bound = comm.bcast((found.x[:-1], found.fun))
        if best - bound <= parameters.NULL_GIVEN * best:
            break
    return float(best * size)
