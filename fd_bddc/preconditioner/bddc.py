"""The class that users name in their solver parameters."""

import warnings
from dataclasses import replace

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common import threads
from fd_bddc.common.events import event
from fd_bddc.common.structure import STRUCTURE, Structure
from fd_bddc.options import PREFIX, Options, check_delegated, in_database
from fd_bddc.preconditioner import outer_solve
from fd_bddc.preconditioner.nullspace import DeclaredNullspace, near_null_vectors
from fd_bddc.preconditioner.summary import view_decomposition
from fd_bddc.subdomains.decomposed_form import DecomposedForm
from fd_bddc.substructuring.errors import SINGULAR, SingularOperatorError
from fd_bddc.substructuring.true_residual import ERROR_RATIO, UNSOLVED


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
        ``auto`` (default), ``corners``, ``edges``, ``moments`` or ``adaptive``.
    fd_bddc_threshold
        The largest eigenvalue on an interface class that needs no adaptive constraint.
    fd_bddc_levels
        ``2``, a larger integer, or ``auto`` (default).
    fd_bddc_local
        ``coupled`` for the paper's exact local solves, ``decoupled`` to factorise the state
        operator alone, or ``auto`` (default) to choose for each subdomain.
    fd_bddc_scaling
        ``stiffness`` for the paper's averaging weights, ``deluxe``, or ``auto`` (default).
    fd_bddc_subdomain_size
        H/h, the number of cells across a subdomain.
    fd_bddc_threads
        The most threads that share a rank's subdomains, or ``auto`` (default) for its free cores.
    fd_bddc_ksp_*
        A Krylov solver inside the preconditioner; ``preonly`` by default.
    fd_bddc_coarse_*
        The KSP of the assembled coarse problem. Without any, a direct method is used.

    Naming ``fd_bddc_type`` or one of the paper's primal spaces makes the other defaults those of
    the paper. A DG0 function in ``appctx["fd_bddc_partition"]`` chooses the subdomains by hand.
    """

    _decomposed: DecomposedForm
    _transposed = False

    @property
    def ksp(self) -> PETSc.KSP | None:
        """The KSP inside, which may be another after each set-up. None before the first."""
        return self._decomposed.solver.ksp if self.initialized else None

    @property
    def iterations(self) -> int:
        """The iterations of `ksp` in the latest application, with any corrections."""
        return self._decomposed.iterations

    @event("BDDCSetUp")
    def initialize(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        options = Options.parse(in_database(prefix))
        self._appctx, self._parameters = _firedrake.solver_context(pc)
        self._structure = self._appctx.get(STRUCTURE, Structure())
        self._threads = threads.available(pc.comm.tompi4py(), options.threads)
        self._form, bcs = self.form(pc)
        if isinstance(self._form, fd.MatrixBase):
            self._form, bcs = self._form.a, self._form.bcs
        self._bcs = bcs or ()
        outer_solve.check_size(pc, self._form)
        try:
            self._decomposed = self._decompose(pc, options)
            for ksp in self._decomposed.solver.ksps:
                ksp.incrementTabLevel(1, parent=pc)
            self.update(pc)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of the options {in_database(prefix)}. Check their "
                             f"values.\n{error}") from None
        check_delegated(prefix)

    @event("BDDCUpdate")
    def update(self, pc: PETSc.PC) -> None:
        outer_solve.check_size(pc, self._form)
        decomposed = self._decomposed
        self._nullspace = DeclaredNullspace(pc)
        decomposed.elements.attach(self._nullspace.springs(decomposed.fields))
        decomposed.elements.add_points(self._structure.points)
        decomposed.solver.stiff = self._structure.is_stiff
        with threads.using(self._threads):
            decomposed.factorise(singular=self._nullspace.is_left_to_mumps)
        self._foreign = outer_solve.matrix_differs(pc, self._form, self._bcs, self._parameters)
        if self._foreign:
            warnings.warn(
                "fd_bddc.BDDC was given a matrix that is not that of its form, as when a "
                "coefficient changes after assemble. It preconditions with the form, which takes "
                "more iterations. Assemble the matrix again.", RuntimeWarning, stacklevel=1)

    @event("BDDCApply")
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transpose=False)

    @event("BDDCApplyTranspose")
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transpose=True)

    @event("BDDCMatApply")
    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        """`apply` for each column. With no Krylov method inside, they share the local solves."""
        loads = [self._nullspace.in_range(load) for load in X.getDenseArray(readonly=True).T]
        solutions = list(Y.getDenseArray().T)
        with threads.using(self._threads):
            if loads and (self._structure.applies_once
                          or self._decomposed.solver.ksp.getType() == "preonly"):
                self._decomposed.apply_to_many(loads, solutions, transpose=False)
            else:
                for load, solution in zip(loads, solutions, strict=True):
                    self._decomposed.solve(load, solution, transpose=False)
        for solution in solutions:
            self._nullspace.remove(solution)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Check the solve around the preconditioner, and go on with it if it ended too early.

        PETSc calls this when that KSP ends.
        """
        inner, doubtful = self._decomposed.solver.ksp, self._decomposed.solver.doubtful
        if ksp.getType() != "preonly":
            if (doubtful and ksp.getConvergedReason() == ksp.ConvergedReason.CONVERGED_RTOL
                    and outer_solve.leaves_residual(ksp, b, x, self._transposed,
                                                    max(UNSOLVED, ERROR_RATIO * ksp.rtol))):
                raise SingularOperatorError(f"{SINGULAR} This system has no solution.")
            rtol = ksp.rtol if outer_solve.stopped_early(ksp, b, x, self._transposed) else None
        else:
            rtol = inner.rtol if self._foreign and inner.getType() != "preonly" else None
        if rtol is not None:
            outer_solve.finish(ksp, b, x, rtol, self._transposed,
                               lambda r, z: self._apply(r, z, self._transposed, iterate=False))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII and self.initialized:
            view_decomposition(self._decomposed, self._threads, viewer)

    def destroy(self, pc: PETSc.PC) -> None:
        # PETSc may call this on one rank at a time, so its objects are only dropped here.
        self.__dict__.clear()
        self.initialized = False

    def _paper_form(self, pc: PETSc.PC) -> DecomposedForm:
        """For diagnostics, a copy with the paper's local problems: exact, and with no springs.

        It has adaptive constraints, and the scaling that they count on, only if the original has.
        """
        options = replace(self._decomposed.options, local="coupled", levels="2")
        if self._decomposed.primal_space.adaptive:
            options = replace(options, primal="adaptive")
        else:
            options = replace(options, threshold=np.inf,
                              scaling="deluxe" if options.scaling == "deluxe" else "stiffness")
        copy = self._decompose(pc, options)
        copy.elements.add_points(self._structure.points)
        copy.factorise(singular=self._nullspace.is_declared)
        return copy

    def _decompose(self, pc: PETSc.PC, options: Options) -> DecomposedForm:
        with threads.using(self._threads):
            return DecomposedForm(self._form, self._structure.blocks, self._bcs, options,
                                  self._appctx.get(PREFIX + "partition"), self._parameters,
                                  near_null_vectors(pc), (pc.getOptionsPrefix() or "") + PREFIX)

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool, iterate: bool = True) -> None:
        self._transposed = transpose
        with threads.using(self._threads):
            self._decomposed.solve(self._nullspace.in_range(x.array_r), y.array_w, transpose,
                                   iterate)
        self._nullspace.remove(y.array_w)
