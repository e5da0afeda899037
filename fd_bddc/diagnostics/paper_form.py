"""What a decomposition and its subdomains both read."""

from functools import cached_property

import numpy as np

from fd_bddc.common.arrays import Floats, Indices, Mask
from fd_bddc.subdomains.decomposed_form import DecomposedForm
from fd_bddc.substructuring.bddc import InterfaceBDDC
from fd_bddc.substructuring.scaling import interface_stiffness, stiffness_weights


class NoPrimalConstraintsError(ValueError):
    """The solver is balancing Neumann–Neumann, and was asked for something that only BDDC has."""


class PaperForm:
    """A decomposed form with the paper's local problems, in the numbering that users see."""

    def __init__(self, form: DecomposedForm) -> None:
        form.keep_own_units()
        self.form = form

    @cached_property
    def anchored(self) -> Mask:
        """Whether each subdomain touches the boundary."""
        self.require_serial()
        fields = self.form.fields
        touches = fields.on_boundary()[fields.nodes.in_cells()].any(axis=1)
        return np.bincount(self.form.subdomain, touches, self.form.local.shapes.count) > 0

    @property
    def singular(self) -> Mask:
        """Whether each local operator has a field's constants in its nullspace."""
        self.require_serial()
        self.form.follow_coefficients()
        return np.asarray(self.form.local.matrices.null_constants.any(axis=1))

    @property
    def weights(self) -> Floats:
        """The paper's averaging weight of each entry of a broken vector."""
        self.form.follow_coefficients()
        method, local = self.form.solver.method, self.form.local
        if isinstance(method, InterfaceBDDC):
            return stiffness_weights(local.shapes, interface_stiffness(local.matrices)).repeat(
                local.fields)
        return method.weights if method else np.empty(0)

    @cached_property
    def in_vector(self) -> Indices:
        """Where each entry of a work vector stands in a Function's vector; -1 if it is fixed."""
        fields = self.form.fields
        work = np.zeros(fields.work_size)
        fields.to_work(1.0 + np.arange(fields.space.dim()), work)
        return work.astype(np.int64) - 1

    def require_serial(self) -> None:
        if self.form.local.comm.size > 1:
            raise ValueError("A Decomposition's arrays need a run on one rank. In parallel, write "
                             "its labels to a VTKFile and view them in ParaView.")

    def require_bddc(self) -> None:
        self.require_serial()
        if self.form.constraints.exchange is None:
            raise NoPrimalConstraintsError(
                "fd_bddc_type = bnn has no primal constraints. Use bddc.")
