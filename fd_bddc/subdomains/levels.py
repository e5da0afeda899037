"""Multilevel BDDC: the coarse problem is itself solved by one application of BDDC.

On the next level a *cell* is a subdomain, its element matrix is the local coarse matrix, and its
*nodes* are the primal constraints. Groups of these cells are the subdomains there. A rank with too
few cells for a group hands them to another, so each level runs on fewer ranks than the one below.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats, Indices, offsets, ranges
from fd_bddc.common.collective import anywhere, together
from fd_bddc.common.events import event
from fd_bddc.options import Options
from fd_bddc.subdomains.constraints import primal_constraints
from fd_bddc.subdomains.interface import find_interface
from fd_bddc.subdomains.kernels import mesh_kernels
from fd_bddc.subdomains.primal_space import PrimalSpace
from fd_bddc.substructuring.errors import NO_MEMORY, SingularOperatorError
from fd_bddc.substructuring.exchange import Exchange, Gathering, Restriction
from fd_bddc.substructuring.layout import Cells
from fd_bddc.substructuring.local_matrices import LocalMatrices, Part
from fd_bddc.substructuring.local_solvers import LocalSolvers
from fd_bddc.substructuring.nodal_solver import NodalSolver
from fd_bddc.substructuring.plan import Plan
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes

# The cells in a group. With fewer than its square in all, a group has the square root of their
# number.
_GROUP = 64
# By dimension, `auto` adds a level beyond this many subdomains: see docs/performance.md.
_MANY_SUBDOMAINS = {1: np.inf, 2: 10_000, 3: 2_000}
# Or beyond this many ranks with subdomains, each of which adds a dense block to the last level.
_MANY_RANKS = 64


def next_level(options: Options, dimension: int, prefix: str, restriction: Restriction,
               local: LocalSolvers) -> "CoarseLevel | None":
    """The level above these subdomains, or None if their coarse problem is the last. Collective."""
    shapes = local.shapes
    subdomains, ranks = local.comm.allreduce(np.array([shapes.count, shapes.count > 0]))
    if (levels := options.chosen("levels")) == "auto":
        # The flux constraints of a saddle point have no counterpart further up.
        wanted = ((subdomains > _MANY_SUBDOMAINS[dimension] or ranks > _MANY_RANKS)
                  and shapes.broken_late is None)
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
        team = below.shapes.interface.first_subdomain // group
        self._nodes = Gathering(comm, team, restriction.exchange.owned)
        self._entries = Gathering(comm, team, len(below.coarse_matrices))
        sizes = Gathering(comm, team, below.shapes.count).gather(below.primal_sizes)
        numbers = Gathering(comm, team, len(restriction.numbers)).gather(
            restriction.exchange.global_numbers[restriction.numbers])
        self._exchange, cells = self._cells(sizes[sizes > 0], numbers)

        subdomain = _groups(cells, group, self._exchange)
        interface = find_interface(cells, subdomain, self._exchange)
        constraints, _ = primal_constraints(
            cells, interface, PrimalSpace.plain("moments", dimension, len(interface.nodes)))
        shapes = SubdomainShapes(cells, subdomain, interface, alike=False)
        squares = (sizes[sizes > 0].astype(np.int64) * fields) ** 2
        #: Where the element matrices stand, in the order in which they are assembled.
        self._runs = offsets(squares)[:-1][shapes.cells], squares[shapes.cells]
        # A row sum means nothing here, and stiffness weights rest on it.
        plan = Plan(constraints, options.chosen("local"), "deluxe",
                    partial(next_level, options, dimension, prefix))
        matrices = LocalMatrices(shapes, np.arange(cells.nodes.shape[1] * fields), declared=False)
        self.solver = NodalSolver(matrices, plan, dimension, prefix)

    @property
    def ksp(self) -> PETSc.KSP | None:
        """The KSP of the last level's coarse problem, if it has one."""
        return self.solver.method.coarse.ksp if self.solver.method else None

    @event("BDDCLevelFactor")
    def factorise(self) -> bool:
        """Assemble and factorise the coarse matrices below. False, on all ranks, if that fails."""
        local, entries = self.solver.local, self._entries.gather(self._below.coarse_matrices)
        (starts, lengths), shapes = self._runs, local.shapes
        with together(local.comm, NO_MEMORY):
            for i in range(shapes.count):
                cells = slice(*shapes.first_cell[i:i + 2])
                local.matrices.assemble(Part.WHOLE, np.array([i]),
                                        entries.take(ranges(starts[cells], lengths[cells])))
        try:
            local.matrices.finish()
            report = self.solver.factorise(singular=False, strict=False)
        except SingularOperatorError:
            return False
        return not (report.fault or report.doubtful or anywhere(local.comm, local.status))

    def solve(self, broken: Floats, transpose: bool) -> Floats:
        """Assemble a broken right-hand side, apply the level, and return the result broken."""
        item, owned = (self._below.fields, *broken.shape[1:]), self._exchange.owned
        nodal = np.zeros((self._exchange.size, *item))
        nodal[:owned] = self._nodes.gather(self.restriction.assemble(broken).reshape(-1, *item))
        self.solver.apply(nodal, transpose)
        return self.restriction.restrict(self._nodes.scatter(nodal[:owned]).reshape(-1, *item[1:]))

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
            coordinates=at_nodes(np.column_stack([below.constraints.class_means(axis)
                                                  for axis in below.shapes.interface_points.T])),
            fixed=np.zeros((exchange.size, below.fields), bool),
            late=at_nodes(1.0 * below.late_constraints) > 0)


def _groups(cells: Cells, group: int, exchange: Exchange) -> Indices:
    """Connected groups of about `group` cells."""
    kernels, part = mesh_kernels(exchange.comm), np.empty(len(cells.nodes), np.int32)
    unpadded = np.where(cells.nodes < 0, cells.nodes[:, :1], cells.nodes)
    kernels.bisect_cells(cells.coordinates, unpadded, np.zeros_like(part), float(group), part)
    kernels.connect_parts(cells.nodes, exchange.size, part)
    return part
