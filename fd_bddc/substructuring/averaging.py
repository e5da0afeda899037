"""The paper's averaging operator W, with stiffness weights or with deluxe ones."""

import numpy as np

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.common.collective import anywhere
from fd_bddc.substructuring.deluxe import DeluxeWeights
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.local_solvers import LocalSolvers
from fd_bddc.substructuring.scaling import interface_stiffness, stiffness_weights


class Averaging:
    """W = Σ_i R_iᵀ W_i, which makes one interface vector of the subdomains' own.

    `choice` is the value of ``fd_bddc_scaling``.
    """

    #: The weight of each entry of a broken vector, which is 1 where the weights are deluxe.
    diagonal: Floats

    def __init__(self, local: LocalSolvers, restriction: Restriction, choice: str) -> None:
        self._local, self._restriction = local, restriction
        self._constraints, self._choice = local.constraints, choice
        self._deluxe: DeluxeWeights | None = None
        #: The stiffness, and the count of state factorisations, for which the weights were made.
        self._made_for: tuple[Floats, int] | None = None

    @property
    def deluxe_classes(self) -> Mask:
        """Whether each interface class has deluxe weights."""
        none = np.zeros(self._constraints.class_count, bool)
        return self._deluxe.used if self._deluxe else none

    def update(self) -> None:
        """Find the weights again if the state operator has changed. Collective."""
        local, classes = self._local, self._constraints.classes
        stiffness = interface_stiffness(local.matrices)
        if self._made_for and not anywhere(local.comm, (
                self._made_for[1] != local.state_factorisations
                or not np.allclose(stiffness, self._made_for[0], 1e-12, 0))):
            return
        self._made_for = self._deluxe = None
        weights = stiffness_weights(local.shapes, stiffness)
        if classes and anywhere(local.comm, wanted := self._wanted()):
            self._deluxe = DeluxeWeights(local, wanted)
            weights[self._deluxe.used[self._constraints.node_class[local.shapes.broken_nodes]]] = 1
        self.diagonal = np.repeat(weights, local.fields)
        self._made_for = stiffness, local.state_factorisations

    def share(self, residual: Floats) -> Floats:
        """Wᵀ r: the subdomains' shares of a global residual."""
        broken = self._restriction.restrict(residual)
        np.multiply(broken.T, self.diagonal, out=broken.T)
        if self._deluxe:
            self._deluxe.apply(broken, transpose=True)
        return broken

    def average(self, broken: Floats) -> Floats:
        """W u: the global vector that averages a broken one, which is overwritten."""
        np.multiply(broken.T, self.diagonal, out=broken.T)
        if self._deluxe:
            self._deluxe.apply(broken, transpose=False)
        return self._restriction.assemble(broken)

    def _wanted(self) -> Mask:
        """For each interface class, whether the option asks for deluxe weights on it."""
        assert self._constraints.classes
        sizes = self._constraints.classes.sizes
        if self._choice != "auto":
            return np.full(len(sizes), self._choice == "deluxe")
        # Across the straight cuts of a grid, stiffness weights do as well, and cost nothing.
        return np.full(len(sizes), not self._local.shapes.alike)
