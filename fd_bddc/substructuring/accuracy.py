"""Tests a coarse solver on its matrix, as kernels/verification.hpp tests the local ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats
from fd_bddc.common.events import event
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.local_solvers import LocalSolvers

# The most test solves for one verdict.
_ROUNDS = 3


@dataclass(frozen=True)
class Verdict:
    """What a test solve showed. The limits are those of kernels/tolerances.hpp."""

    stable: bool
    """The residual is as small as round-off allows."""
    regular: bool
    """The matrix is far from singular."""
    usable: bool
    """Some digits of a solution are right."""
    solution: Floats
    """The test's solution, as a broken vector. It is nearly a null vector if the matrix is nearly
    singular."""


@event("BDDCCoarseVerify")
def verify_coarse(solve: Callable[[Floats, bool], Floats], restriction: Restriction,
                  local: LocalSolvers, units: Floats) -> Verdict:
    """Solve for a load with random signs, and measure the residual and the growth. Collective.

    kernels/verification.hpp defines both. A test that fails is repeated with larger sizes for the
    rows, since poor `units` of the fields inflate both.
    """
    random, fine = np.random.default_rng(local.comm.rank), local.constraint_sizes()

    def products(x: Floats) -> Floats:
        """K x and |K| |x|, both broken.

        An entry of K can be round-off and nothing else, where the constraints see only a rigid
        motion. So the size of the entries that it was made from is added to |K|.
        """
        result = np.empty((2, len(x)))
        local.kernels.multiply_blocks(local.primal_sizes * local.fields, local.coarse_matrices, x,
                                      result)
        result[1] += np.einsum("ifg,ig->if", fine, abs(x).reshape(-1, local.fields)).ravel()
        return result

    def largest(broken: Floats, size: Floats) -> float:
        """The largest entry of the assembled vector, each relative to its `size`."""
        values = abs(restriction.assemble(broken))
        with np.errstate(all="ignore"):
            ratios = np.where(values == 0, 0, values / size)
        ratios[np.isnan(ratios)] = np.inf
        return local.comm.allreduce(float(ratios.max(initial=0)), MPI.MAX)

    _, rows = products(np.tile(units, len(local.broken_constraints)))
    for _ in range(_ROUNDS):
        load, size = rows * random.uniform(-1.5, 1.5, len(rows)), restriction.assemble(rows)
        solution = solve(load, False)
        product, magnitude = products(solution)
        flags = local.kernels.judge_accuracy(largest(load - product, size),
                                             largest(magnitude, size))
        verdict = Verdict(bool(flags & 1), bool(flags & 2), bool(flags & 4), solution)
        if (verdict.stable and verdict.regular) or local.comm.allreduce(
                not np.isfinite(magnitude).all(), MPI.LOR):
            break
        rows = np.maximum(rows, magnitude)
    return verdict
