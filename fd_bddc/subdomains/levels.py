"""Multilevel BDDC: the coarse problem is itself solved by one application of BDDC.

On the next level a *cell* is a subdomain, its element matrix is the local coarse matrix, and its
*nodes* are the primal constraints. Groups of these cells are the subdomains there. A rank with too
few cells for a group hands them to another, so each level runs on fewer ranks than the one below.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats, Indices, offsets, ranges
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.options import Options
from fd_bddc.subdomains.constraints import PrimalSpace, primal_constraints
from fd_bddc.subdomains.interface import find_interface
from fd_bddc.subdomains.kernels import mesh_kernels
from fd_bddc.substructuring.errors import SingularOperatorError
from fd_bddc.substructuring.exchange import Exchange, Gathering, Restriction
from fd_bddc.substructuring.layout import Cells
from fd_bddc.substructuring.local_solvers import LocalSolvers
from fd_bddc.substructuring.nodal_solver import NodalSolver

# Cells in a group, unless there are too few for as many groups.
_GROUP = 64
# By dimension, `auto` adds a level beyond this many subdomains: see docs/performance.md.
_MANY_SUBDOMAINS = {1: np.inf, 2: 10_000, 3: 2_000}
# Or beyond this many ranks with subdomains, each of which adds a dense block to the last level.
_MANY_RANKS = 64


def next_level(options: Options, dimension: int, prefix: str, restriction: Restriction,
               local: LocalSolvers) -> "CoarseLevel | None":
    """The level above these subdomains, or None if their coarse problem is the last. Collective."""
    subdomains, ranks = local.comm.allreduce(np.array([local.count, local.count > 0]))
    if (levels := options.chosen("levels")) == "auto":
        # The flux constraints of a saddle point have no counterpart further up.
        wanted = ((subdomains > _MANY_SUBDOMAINS[dimension] or ranks > _MANY_RANKS)
                  and local.broken_late is None)
    else:
        wanted, options = int(levels) > 2, replace(options, levels=str(int(levels) - 1))
    if not wanted or subdomains < 4:
        return None
    group = min(_GROUP, int(np.sqrt(subdomains)))
    return CoarseLevel(restriction, local, group, options, dimension, prefix)


class CoarseLevel:
    """An inexact solver for the coarse problem of `below`, whose R_i are `restriction`."""

    @event("BDDCLevelDecompose")
    def __init__(self, restriction: Restriction, below: LocalSolvers, group: int, options: Options,
                 dimension: int, prefix: str) -> None:
        self.restriction, self._below = restriction, below
        comm, fields = below.comm, below.fields
        team = below.interface.first_subdomain // group
        self._nodes = Gathering(comm, team, restriction.exchange.owned)
        self._entries = Gathering(comm, team, len(below.coarse_matrices))
        sizes = Gathering(comm, team, below.count).gather(below.primal_sizes)
        numbers = Gathering(comm, team, len(restriction.numbers)).gather(
            restriction.exchange.global_numbers[restriction.numbers])
        self._exchange, cells = self._cells(sizes[sizes > 0], numbers)

        subdomain = _groups(cells, group, self._exchange)
        interface = find_interface(cells, subdomain, self._exchange)
        constraints, _ = primal_constraints(
            cells, interface, PrimalSpace.plain("moments", dimension, len(interface.nodes)))
        local = LocalSolvers(cells, subdomain, interface, constraints, alike=False)
        squares = (sizes[sizes > 0].astype(np.int64) * fields) ** 2
        #: Where the element matrices stand, in the order in which `local` takes them.
        self._runs = offsets(squares)[:-1][local.cells], squares[local.cells]
        # A row sum means nothing here, and stiffness weights rest on it.
        options = replace(options, scaling="deluxe", local=options.chosen("local"))
        self.solver = NodalSolver(local, constraints, dimension, options, prefix,
                                  partial(next_level, options, dimension, prefix))

    @property
    def ksp(self) -> PETSc.KSP | None:
        """That of the last level, if it has one."""
        return self.solver.method.coarse.ksp if self.solver.method else None

    @event("BDDCLevelFactor")
    def factorise(self) -> bool:
        """Follow the factors below. False, on all ranks, if this level cannot be factorised."""
        local, entries = self.solver.local, self._entries.gather(self._below.coarse_matrices)
        starts, lengths = self._runs

        def batches() -> Iterator[tuple[Indices, Floats]]:
            for i in range(local.count):
                cells = slice(*local.first_cell[i:i + 2])
                yield np.array([i]), entries.take(ranges(starts[cells], lengths[cells]))

        try:
            local.assemble(batches(), np.arange(local.count))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The direct solver that takes over will tell.
                self.solver.factorise(singular=False, can_constrain=False)
        except SingularOperatorError:
            return False
        return not (self.solver.doubtful or anywhere(local.comm, local.status))

    def solve(self, broken: Floats, transpose: bool) -> Floats:
        """Assemble a broken right-hand side, apply the level, and return the result broken."""
        fields, owned = self._below.fields, self._exchange.owned
        nodal = np.zeros((self._exchange.size, fields))
        nodal[:owned] = self._nodes.gather(self.restriction.assemble(broken).reshape(-1, fields))
        self.solver.solve(nodal, transpose, iterate=False)
        return self.restriction.restrict(self._nodes.scatter(nodal[:owned]).reshape(-1))

    def _cells(self, sizes: Indices, numbers: Indices) -> tuple[Exchange, Cells]:
        """The level's nodes and cells, from the global `numbers` of the cells' nodes in turn."""
        below, gathering = self._below, self._nodes
        local_numbers = numbers - gathering.first
        remote = (local_numbers < 0) | (local_numbers >= gathering.count)
        ghosts, ghost_numbers = np.unique(numbers[remote], return_inverse=True)
        local_numbers[remote] = gathering.count + ghost_numbers
        exchange = Exchange(below.comm, gathering.count, ghosts)

        def at_nodes(values: Floats) -> Floats:
            gathered = np.zeros((exchange.size, *values.shape[1:]))
            gathered[:exchange.owned] = gathering.gather(values[:self.restriction.exchange.owned])
            return exchange.broadcast(gathered)

        nodes = np.full((len(sizes), sizes.max(initial=1)), -1, np.int32)
        nodes[np.arange(nodes.shape[1]) < sizes[:, None]] = local_numbers
        return exchange, Cells(
            nodes=nodes, unknowns=np.empty((len(nodes), 0), np.int32),
            position=np.arange(nodes.shape[1] * below.fields),
            coordinates=at_nodes(below.constraint_points),
            fixed=np.zeros((exchange.size, below.fields), bool),
            late=at_nodes(1.0 * below.late_constraints) > 0)


def _groups(cells: Cells, group: int, exchange: Exchange) -> Indices:
    """Connected groups of about `group` cells."""
    kernels, part = mesh_kernels(exchange.comm), np.empty(len(cells.nodes), np.int32)
    unpadded = np.where(cells.nodes < 0, cells.nodes[:, :1], cells.nodes)
    kernels.bisect_cells(cells.coordinates, unpadded, np.zeros_like(part), float(group), part)
    kernels.connect_parts(cells.nodes, exchange.size, part)
    return part
