"""The subdomains of one rank without their matrices: nodes, sparsity and elimination trees."""

from math import prod

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, offsets
from fd_bddc.common.collective import anywhere, together
from fd_bddc.common.events import event
from fd_bddc.substructuring.errors import NO_MEMORY
from fd_bddc.substructuring.kernels import solver_kernels
from fd_bddc.substructuring.layout import Cells, Interface


class SubdomainShapes:
    """The shapes depend on no operator or constraint, and never change, so solvers share them.

    `subdomain` gives that of each cell. `alike` says that subdomains may be translates of each
    other, as on a grid. They are then compared, and equal ones share matrices and factors.
    """

    @event("BDDCShapes")
    def __init__(self, cells: Cells, subdomain: Indices, interface: Interface, alike: bool) -> None:
        self.comm, self.interface, self.alike = interface.exchange.comm, interface, alike
        self.kernels = solver_kernels(self.comm)
        nodes, self.fields = cells.fixed.shape
        self.count, self.has_cell_unknowns = interface.subdomains, cells.unknowns.shape[1] > 0
        self.first_cell = offsets(np.bincount(subdomain))
        #: The cells of the subdomains in turn, in the order in which they are assembled.
        self.cells = np.argsort(subdomain.astype(np.min_scalar_type(self.count)),
                                kind="stable").astype(np.int32)
        self.centres = np.empty((self.count, cells.coordinates.shape[1]))
        interface_index = interface.index_among(nodes)
        with together(self.comm, NO_MEMORY):
            self.handle = self.kernels.create_subdomains(
                cells.nodes, cells.unknowns, cells.coordinates, cells.fixed, cells.late,
                interface_index, self.first_cell, self.cells, alike, self.centres)

        interior_sizes, self.interface_sizes = np.empty((2, self.count), np.int32)
        interior = self.kernels.list_nodes(self.handle, False, interior_sizes)
        broken = self.kernels.list_nodes(self.handle, True, self.interface_sizes)
        self.node_counts, self.interior_count = interior_sizes + self.interface_sizes, len(interior)
        #: The rank's node behind each item of a whole vector.
        self.whole_nodes = np.concatenate([interior, interface.nodes[:interface.exchange.owned]],
                                          dtype=np.int32)
        #: The interface node behind each item of a broken interface vector.
        self.broken_nodes = interface_index[broken]
        #: `Cells.late` for each item of a broken interface vector. None if no rank has a late node.
        self.broken_late = cells.late[broken] if anywhere(self.comm, cells.late) else None
        #: For each interface node: whether it is late, and its coordinates.
        self.interface_late = cells.late[interface.nodes]
        self.interface_points = cells.coordinates[interface.nodes]

    def twins(self, nodes: Indices, values: Floats, relative: bool) -> Indices:
        """For each subdomain, an earlier one with the same shape and values, or else itself.

        `nodes` has a row for each cell, with the rows of `values` that it reads. With `relative`,
        only the differences within each cell count, as for coordinates.
        """
        return self.kernels.label_twins(self.handle, self.first_cell, self.cells, nodes,
                                        values.reshape(len(values), prod(values.shape[1:])),
                                        relative)
