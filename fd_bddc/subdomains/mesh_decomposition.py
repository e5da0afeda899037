"""A mesh split into subdomains, which all operators on the same unknowns share."""

from collections.abc import Hashable
from weakref import WeakKeyDictionary

from fd_bddc._firedrake import Mesh
from fd_bddc.common.arrays import Mask
from fd_bddc.common.collective import anywhere
from fd_bddc.common.fingerprint import fingerprint
from fd_bddc.options import Options
from fd_bddc.subdomains.constraints import primal_constraints
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.interface import find_interface
from fd_bddc.subdomains.partition import Partition
from fd_bddc.subdomains.primal_space import PrimalSpace
from fd_bddc.subdomains.saddle_point import stranded_pressures
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes

# Each mesh keeps its latest decomposition, with all that this was made from, for as long as it
# lives. So a decomposition must hold arrays only, and nothing that refers to the mesh.
_LATEST: WeakKeyDictionary[Mesh, tuple[Hashable, "MeshDecomposition"]] = WeakKeyDictionary()


def decompose(fields: Fields, is_pressure: Mask, options: Options,
              labels: object) -> "MeshDecomposition":
    """The mesh's latest decomposition if nothing in it would differ, and else a new one."""
    mesh, sizes = fields.mesh, _sizes(fields, options)
    if labels is not None:
        return MeshDecomposition(fields, is_pressure, sizes, labels)
    key = (fields.signature(), is_pressure.tobytes(), sizes,
           fingerprint(mesh.coordinates.dat.data_ro_with_halos))
    if anywhere(mesh.comm, _LATEST.get(mesh, [None])[0] != key):
        _LATEST.pop(mesh, None)
        _LATEST[mesh] = key, MeshDecomposition(fields, is_pressure, sizes, None)
    return _LATEST[mesh][1]


class MeshDecomposition:
    """The partition, its interface and the subdomains' shapes.

    It knows the elements and the Dirichlet nodes, but no form, and it never changes. `sizes` are
    H/h on a grid and on other meshes.
    """

    def __init__(self, fields: Fields, is_pressure: Mask, sizes: tuple[int, int],
                 labels: object) -> None:
        partition = Partition(fields.nodal_space, fields.exchange.size, *sizes, labels)
        #: The subdomain of each owned cell, and H/h.
        self.subdomain, self.size = partition.subdomain, partition.size
        self.cells = cells = fields.cells(partition.coordinates, is_pressure)
        self.interface = find_interface(cells, self.subdomain, fields.exchange)
        if is_pressure.any() and anywhere(fields.mesh.comm,
                                          stranded := stranded_pressures(cells, self.interface)):
            self.interface = find_interface(cells, self.subdomain, fields.exchange, stranded)
        self.shapes = SubdomainShapes(cells, self.subdomain, self.interface, partition.alike)
        self._constraints: dict[Hashable, tuple[Constraints, Mask]] = {}

    def constraints(self, space: PrimalSpace) -> tuple[Constraints, Mask]:
        """The result of `primal_constraints`. It is cached if the geometry alone decides it."""
        if (space.motions.shape[1] or space.fluxes or space.adaptive
                or anywhere(self.shapes.comm, space.reinforcement + space.held)):
            return primal_constraints(self.cells, self.interface, space)
        if (key := (space.name, space.corners)) not in self._constraints:
            self._constraints[key] = primal_constraints(self.cells, self.interface, space)
        return self._constraints[key]


def _sizes(fields: Fields, options: Options) -> tuple[int, int]:
    """H/h on a grid and on other meshes, by measurement: see docs/performance.md.

    On a large mesh the coarse problem sets it. Off a grid, factors that outlive the active sets
    make larger subdomains pay.
    """
    if options.subdomain_size:
        return options.subdomain_size, options.subdomain_size
    grid, other, large = {1: (256, 256, 256), 2: (16, 20, 32), 3: (6, 7, 8)}[
        fields.mesh.topological_dimension]
    if fields.exchange.global_size > 2e6:
        grid = other = large
    degree = fields.nodal_space.ufl_element().degree()
    return max(grid // degree, 2), max((grid if options.follows_paper else other) // degree, 2)
