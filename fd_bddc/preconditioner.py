"""The Firedrake preconditioner."""

from typing import Any

import firedrake as fd
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common import event
from fd_bddc.options import PREFIX, Options, check_delegated, in_database
from fd_bddc.subdomains.decomposed_form import DecomposedForm
from fd_bddc.substructuring.bddc import TwoLevelBDDC
from fd_bddc.substructuring.bnn import BalancingNeumannNeumann
from fd_bddc.substructuring.condensed_coarse import CondensedCoarseProblem
from fd_bddc.substructuring.krylov import InterfaceSolver
from fd_bddc.substructuring.scaling import field_scales, stiffness_weights


class BDDC(fd.PCBase):
    """Balancing domain decomposition by constraints, with many subdomains a rank.

    Use it as ``{"pc_type": "python", "pc_python_type": "fd_bddc.BDDC"}``. It needs only the form
    and its boundary conditions. Discontinuous fields are eliminated cell by cell, and continuous
    ones in the interior of each subdomain. BDDC preconditions what is left on the interface.

    Options
    -------
    fd_bddc_type
        ``bddc`` (default), or ``bnn`` for balancing Neumann–Neumann.
    fd_bddc_primal
        ``corners``, ``edges`` (default in 3D) or ``moments`` (default in 1D and 2D).
    fd_bddc_subdomain_size
        H/h, the number of cells across a subdomain.
    fd_bddc_ksp_*
        The Krylov solver on the interface; ``preonly`` by default.
    fd_bddc_coarse_*
        The KSP of the assembled coarse problem. Without any, a direct method is used.

    A DG0 function in ``appctx["fd_bddc_partition"]`` chooses the subdomains by hand.
    """

    _decomposed: DecomposedForm
    _method: TwoLevelBDDC | BalancingNeumannNeumann | None = None
    _interface: InterfaceSolver | None = None

    @property
    def ksp(self) -> PETSc.KSP | None:
        """The KSP on the interface. None before set-up, or if there is no interface."""
        return self._interface.ksp if self._interface else None

    @event("BDDCSetUp")
    def initialize(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        self._options = options = Options.parse(in_database(prefix))
        appctx, parameters = _firedrake.solver_context(pc)
        form, bcs = self.form(pc)
        if isinstance(form, fd.MatrixBase):
            form, bcs = form.a, form.bcs
        self._decomposed = decomposed = DecomposedForm(
            form, bcs or (), options, appctx.get(PREFIX + "partition"), parameters)

        coarse_prefix = prefix + PREFIX + "coarse_"
        try:
            if decomposed.interface.exchange.global_size:
                self._method = (
                    TwoLevelBDDC(decomposed.schur, decomposed.constraints, coarse_prefix)
                    if options.type == "bddc" else
                    BalancingNeumannNeumann(decomposed.schur, decomposed.interface, coarse_prefix))
                self._interface = InterfaceSolver(decomposed.schur, self._method, prefix + PREFIX)
                self._interface.ksp.incrementTabLevel(1, parent=pc)
            self.update(pc)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of the options {in_database(prefix)}. Check their "
                             f"values.\n{error}") from None
        check_delegated(prefix)

    @event("BDDCUpdate")
    def update(self, pc: PETSc.PC) -> None:
        singular = any(matrix.getNullSpace().handle for matrix in pc.getOperators())
        decomposed = self._decomposed
        decomposed.factorise(singular)
        if self._method and self._interface:
            weights = stiffness_weights(decomposed.local, decomposed.interface.exchange)
            self._method.update(weights, singular)
            fields = decomposed.fields
            resolution = 5 / fields.exchange.global_size ** (2 / fields.mesh.topological_dimension)
            self._interface.rescale(field_scales(decomposed.local, resolution))

    @event("BDDCApply")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._decomposed.solve(x.array_r, y.array_w, self._interface, transpose=False)

    @event("BDDCApplyTranspose")
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._decomposed.solve(x.array_r, y.array_w, self._interface, transpose=True)

    def view(self, pc: PETSc.PC, viewer: Any = None) -> None:
        super().view(pc, viewer)
        if viewer is None or viewer.getType() != PETSc.Viewer.Type.ASCII or not self.initialized:
            return
        decomposed, options = self._decomposed, self._options
        local = decomposed.local
        total = local.comm.allreduce
        viewer.printfASCII(
            f"  type: {options.type}"
            + (f", primal constraints: {decomposed.primal}\n" if options.type == "bddc" else "\n"))
        viewer.printfASCII(
            f"  subdomains: {total(local.count)}, H/h: {decomposed.size}, distinct local "
            f"factorisations: {total(int(local.group.max(initial=-1)) + 1)}\n")
        viewer.printfASCII(
            f"  interface unknowns: {decomposed.interface.exchange.global_size * local.fields}\n")
        if self._method and self._interface:
            coarse = self._method.coarse
            viewer.printfASCII(
                f"  coarse unknowns: {coarse.restriction.exchange.global_size * local.fields}"
                + (", eliminated by nested dissection within each rank\n"
                   if isinstance(coarse, CondensedCoarseProblem) else "\n"))
            for name, ksp in ("interface", self._interface.ksp), ("coarse", coarse.ksp):
                if ksp is None:
                    continue
                viewer.printfASCII(f"  {name} solver:\n")
                viewer.pushASCIITab()
                ksp.view(viewer)
                viewer.popASCIITab()

    def destroy(self, pc: PETSc.PC) -> None:
        # PETSc may call this on one rank at a time, so its objects are only dropped here.
        self.__dict__.clear()
        self.initialized = False
