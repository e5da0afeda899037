"""Finds the pressures of a form with fields of different degrees, and what they call for.

A *pressure* is any group of nodes whose own diagonal is small beside what eliminating the other
fields adds to it. Everything here is read from element matrices. docs/flow.md gives the reasons.
"""

import math

import numpy as np
from scipy import sparse

from fd_bddc.common.arrays import Floats, Indices, Mask
from fd_bddc.common.events import event
from fd_bddc.subdomains.assembly import Assembly
from fd_bddc.subdomains.fields import Fields
from fd_bddc.substructuring.errors import SingularOperatorError
from fd_bddc.substructuring.layout import Cells, Interface
from fd_bddc.substructuring.schur import SchurComplement

_SAMPLED_CELLS = 64
_CELLS_AT_ONCE = 128
# A sum that is below this fraction of the magnitudes of its terms is zero.
_CANCELLED = 1e-11


class Survey:
    """Tells the pressures, and each group's unit, from a sample of the element matrices.

    It is collective, and `Assembly.refresh` must have been called.
    """

    def __init__(self, fields: Fields, elements: Assembly) -> None:
        self._fields, self._elements = fields, elements
        self._rows, self._group = fields.nodal_rows(), fields.nodes.group_in_cell()
        comm, groups = fields.mesh.comm, len(fields.nodes.groups)
        cells = np.arange(0, elements.cells, 1 + elements.cells // _SAMPLED_CELLS)
        # Indexed by cell, node, node, field, field.
        blocks = abs(elements.in_own_units(cells))[
            :, self._rows[:, None, :, None], self._rows[None, :, None, :]]
        self._block_sizes = comm.allreduce(blocks.sum(axis=0))
        # For two fields, a size that depends neither on their order nor on that of their equations.
        size = blocks[..., 0, 0] if fields.count == 1 else np.sqrt(
            blocks[..., 0, 0] * blocks[..., 1, 1] + blocks[..., 0, 1] * blocks[..., 1, 0])
        diagonal = np.einsum("caa->ca", size)

        #: Whether each group is a pressure.
        self.is_pressure = np.zeros(groups, bool)
        pivots = np.zeros(groups)
        for group in range(groups):
            mine = self._group == group
            before = (self._group < group) & ~self.is_pressure[self._group]
            inverse = np.divide(before, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
            gained = np.einsum("cab,cba,cb->", size[:, mine], size[:, :, mine], inverse)
            own, gained = comm.allreduce(np.array([diagonal[:, mine].sum(), gained]))
            self.is_pressure[group] = own <= 10 * gained
            pivots[group] = (own + gained) / mine.sum()
        with np.errstate(all="ignore"):
            exponents = np.round(np.log2(pivots[0] / pivots) / 2)
        #: For each group, the unit that gives its pivots the size of the first group's.
        #: It is a power of two, so that it rounds nothing.
        self.units = 2.0 ** np.where(np.isfinite(exponents), exponents, 0)

    @event("BDDCFluxes")
    def fluxes(self, nodes: Indices, subdomain: Indices, interface: Interface) -> list[Floats]:
        """For each pressure, the weights with which velocities give the flux out of a subdomain.

        They are a constant pressure times the local matrix. There is a row for each interface node,
        and a column for each of its sharers. `nodes` and `subdomain` are those of each cell.
        """
        index = interface.index_among(self._fields.exchange.size)
        velocity = np.flatnonzero(~self.is_pressure[self._group])
        places = index[nodes[:, velocity]]
        cells = np.flatnonzero((places >= 0).any(axis=1))
        cell, column = np.nonzero(places[cells] >= 0)
        place = places[cells[cell], column]
        sharer = (interface.sharing[place]
                  == interface.first_subdomain + subdomain[cells[cell], None]).argmax(axis=1)
        entry, shape = place * interface.sharing.shape[1] + sharer, interface.sharing.shape

        found = []
        for pressure in np.flatnonzero(self.is_pressure):
            mine = np.flatnonzero(self._group == pressure)
            sizes = self._block_sizes[np.ix_(mine, velocity)].sum(axis=(0, 1))
            test, trial = np.unravel_index(sizes.argmax(), sizes.shape)
            terms = np.empty((len(cells), len(velocity)))
            for first in range(0, len(cells), _CELLS_AT_ONCE):
                some = slice(first, first + _CELLS_AT_ONCE)
                matrices = self._elements.in_own_units(cells[some])
                terms[some] = matrices[:, self._rows[mine, test]].sum(axis=1)[
                    :, self._rows[velocity, trial]]
            flux, size = (np.bincount(entry, values, math.prod(shape)).reshape(shape) for values
                          in (terms[cell, column], abs(terms).max(axis=1, initial=0)[cell]))
            flux = np.where(abs(flux) > _CANCELLED * size, flux, 0.0)
            found.append(interface.exchange.combine(flux))
        return found


def stranded_pressures(cells: Cells, interface: Interface) -> Mask:
    """The interior pressure nodes that a subdomain's interior problem might not determine.

    A pressure is safe if some free velocity lies only in its own cells, as on an edge that ends
    at it. Where walls meet there may be none.
    """
    shared = interface.index_among(len(cells.late)) >= 0
    fixed = np.asarray(cells.fixed.any(axis=1))
    suspect = np.zeros(len(shared), bool)
    suspect[cells.nodes[fixed[cells.nodes].any(axis=1)]] = True
    suspect &= cells.late & ~shared & ~fixed
    near = cells.nodes[suspect[cells.nodes].any(axis=1)]
    incidence = sparse.csc_array(
        (np.ones(near.size), (np.arange(near.size) // near.shape[1], near.ravel())),
        (len(near), len(shared)))
    suspects, free = np.flatnonzero(suspect), ~(cells.late | shared | fixed)
    common = (incidence[:, suspects].T @ incidence).tocoo()
    valence = np.bincount(cells.nodes.ravel(), minlength=len(shared))
    suspect[suspects[common.row[free[common.col] & (common.data == valence[common.col])]]] = False
    return suspect


def require_pressure_level(fields: Fields, is_pressure: Mask, schur: SchurComplement) -> None:
    """Raise if the operator annihilates a constant pressure, as that of an enclosed flow does."""
    ones, comm = np.ones(fields.count), fields.mesh.comm
    x, product = np.empty((2, schur.whole_size))
    for group in (fields.nodes.groups[k] for k in np.flatnonzero(is_pressure)):
        for field, space in enumerate(group.members):
            nodal = np.zeros((fields.exchange.size, fields.count))
            nodal[group.owned, field] = 1
            if comm.allreduce(int(fields.fixed[group.owned, field].sum())):
                continue
            schur.from_nodal(nodal, x)
            sizes = []
            for absolute in (False, True):
                schur.multiply_whole(x, product, False, ones, absolute)
                sizes.append(comm.allreduce(product @ product))
            if sizes[0] <= _CANCELLED ** 2 * sizes[1]:
                raise SingularOperatorError(
                    f"The operator is singular: a constant in field {space} changes nothing, as "
                    "the pressure of an enclosed flow does. Pass nullspace=MixedVectorSpaceBasis("
                    "Z, [...]), with VectorSpaceBasis(constant=True, comm=mesh.comm) for each such "
                    "field and Z.sub(i) for the others.")
