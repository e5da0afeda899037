"""BDDC in time, where only the coarse problem couples the steps, the state and the adjoint.

A small subdomain forgets within a step what it held, and hardly feels the control. So its solves
have only K = τA + M, with one factorisation, and take all steps as right-hand sides together.
"""

from collections.abc import Sequence
from itertools import pairwise

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, offsets, places_in_runs
from fd_bddc.common.events import event
from fd_bddc.options import Options
from fd_bddc.spacetime.coarse import CoarseSpace
from fd_bddc.subdomains.decomposed_form import DecomposedForm
from fd_bddc.substructuring.bddc import InterfaceBDDC

# All steps of so many nodes stay in the cache while they are transposed.
_RUN = 512
#: What `Subdomains.begin` leaves for `finish`: the half-solved interiors, and the subdomains' loads
#: on their interfaces.
Begun = tuple[Floats, Floats]


class NoCoarseProblemError(ArithmeticError):
    """The options, or a mesh of one subdomain, leave no coarse problem to couple the steps."""


class Subdomains:
    """The factors of K on each subdomain, and the coarse basis.

    Raises
    ------
    ArithmeticError
        If BDDC cannot take this K.
    """

    @event("TimeDecompose")
    def __init__(self, K: ufl.Form, bcs: Sequence[fd.DirichletBC], options: Options,
                 capacity: Floats, mass: Floats) -> None:
        """`capacity` is M, lumped. `mass` is the weight of each node in one step's rows."""
        self._decomposed = decomposed = DecomposedForm(K, None, bcs, options, None, None, [],
                                                       "fd_bddc_in_time_")
        comm = decomposed.local.comm
        decomposed.factorise(singular=False)
        self._schur, self._local, method = (decomposed.solver.schur, decomposed.local,
                                            decomposed.solver.method)
        if not isinstance(method, InterfaceBDDC):
            raise NoCoarseProblemError("The options leave BDDC no coarse problem.")
        self._averaging, primal, self._ones = method.averaging, method.primal, np.ones(1)
        self._nodes = self._local.shapes.whole_nodes
        #: Each node's row in a `_whole` vector. Dirichlet nodes share a spare one at its end.
        self._places = np.full(len(mass), len(self._nodes))
        is_fixed = decomposed.fields.fixed[self._nodes, 0]
        self._places[self._nodes[~is_fixed]] = np.flatnonzero(~is_fixed)
        self._unused = np.flatnonzero(np.append(is_fixed, True))
        self._runs = [slice(first, first + _RUN) for first in range(0, len(self._places), _RUN)]
        self.coarse = CoarseSpace(comm, primal.exchange.global_numbers[primal.numbers],
                                  self._local.primal_sizes, primal.exchange.global_size)
        self._basis = self._coarse_basis()
        self.K, = self.coarse.matrices(self._local.coarse_matrices[:, None])
        self.M, = self.coarse.matrices(self.projected(capacity[None]))
        self.capacity: float = comm.allreduce(capacity.sum())
        self.finish(self.begin(mass[None], False)[0], np.zeros((1, self.coarse.count)),
                    answer := np.empty((1, len(mass))), False)
        #: At each node, the local solves' response to the smooth load `mass`, over that load.
        self.reach = abs(answer[0]) / mass
        #: The largest share of its state that a subdomain still holds after a step.
        self.memory: float = comm.allreduce((self.reach * abs(capacity)).max(initial=0), MPI.MAX)

    def projected(self, diagonals: Floats) -> Floats:
        """Φ_iᵀ D Φ_i, for the coarse basis Φ_i of each subdomain and some diagonal matrices D.

        Each row of `diagonals` is one D. It gives a column, with the subdomains' matrices in turn.
        """
        shapes, restriction = self._local.shapes, self._schur.restriction
        whole = self._whole(diagonals)[:-1]
        shares = restriction.assemble(np.ones(len(shapes.broken_nodes)))[:, None]
        parts = whole, restriction.restrict(whole[shapes.interior_count:] / shares)
        entries = []
        for basis, *where in self._basis:
            products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
            entries.append(products.T @ np.vstack([part[own] for part, own
                                                   in zip(parts, where, strict=True)]))
        return np.vstack([np.empty((0, len(diagonals))), *entries])

    @event("TimeLocalSolves")
    def begin(self, load: Floats, transpose: bool) -> tuple[Begun, Floats]:
        """The first half of BDDC, up to the coarse problem. Loads have a row for each step.

        Returns what `finish` needs, and the coarse problem's load.
        """
        whole = self._whole(load)
        broken = self._averaging.share(
            self._schur.condense(whole[:-1], whole[:-1], transpose, self._ones))
        return (whole, broken), self.coarse.loads(self._local.restrict_to_primal(broken, transpose))

    @event("TimeLocalSolves")
    def finish(self, begun: Begun, coarse: Floats, result: Floats, transpose: bool) -> None:
        """The second half of BDDC: fill `result`, given the solution of the coarse problem."""
        whole, broken = begun
        broken = self._local.solve_dual(broken, coarse.T[self.coarse.numbers], transpose)
        self._schur.extend(whole[:-1], self._averaging.average(broken), transpose, self._ones)
        for run in self._runs:
            result[:, run] = whole[self._places[run]].T

    def _whole(self, rows: Floats) -> Floats:
        """Nodal values with a row for each step, as whole vectors with a column for each step.

        The spare row at the end, and those of Dirichlet nodes, are zero.
        """
        whole = np.empty((len(self._nodes) + 1, len(rows)))
        for run in self._runs:
            whole[self._places[run]] = rows[:, run].T
        whole[self._unused] = 0
        return whole

    def _coarse_basis(self) -> list[tuple[Floats, slice, slice]]:
        """For each subdomain: its basis, and where its interior and its interface nodes stand."""
        local, shapes, sizes = self._local, self._local.shapes, self._local.primal_sizes
        width = max(local.comm.allgather(int(sizes.max(initial=1))))
        identities = np.eye(width)[places_in_runs(sizes)]
        traces = local.solve_dual(np.zeros((len(shapes.broken_nodes), width)), identities, False)
        local.extend(interiors := np.zeros((shapes.interior_count, width)), traces, False,
                     self._ones)
        inner, outer = ([slice(*ends) for ends in pairwise(offsets(counts))] for counts in (
            shapes.node_counts - shapes.interface_sizes, shapes.interface_sizes))
        return [(np.vstack([interiors[own, :size], traces[shared, :size]]), own, shared)
                for size, own, shared in zip(sizes, inner, outer, strict=True)]
