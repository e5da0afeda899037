"""A PETSc KSP for an operator and a preconditioner that work on arrays."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import OptionsManager

from fd_bddc.common import Floats
from fd_bddc.substructuring.kernels import solver_kernels

#: ``operator(x, transpose)``. It may overwrite x, and its result need last only until its next call.
Operator = Callable[[Floats, bool], Floats]

_DEFAULTS = {"ksp_type": "preonly", "ksp_rtol": 1e-10, "ksp_atol": 0, "ksp_max_it": 1000}
# Each iteration gains several digits, and without refinement the basis loses its orthogonality.
_GMRES_DEFAULTS = {"ksp_gmres_restart": 1000,
                   "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded"}


class _Scaled:
    """D A D, where D has one factor for each field, as the context of a PETSc Mat or PC."""

    def __init__(self, comm: MPI.Comm, argument: Floats) -> None:
        self.operator: Operator | None = None
        self.factors: Floats = np.ones(1)
        self._argument, self.scale = argument, solver_kernels(comm).scale_fields

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        assert self.operator
        size = x.local_size
        self.scale(self.factors, x.array_r, self._argument[:size])
        self.scale(self.factors, self.operator(self._argument, transpose)[:size], y.array_w)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, True)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, False)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, True)


class KrylovSolver:
    """Iterates on the fields over their units, so that its norms do not depend on these.

    A rank's vectors have `owned` entries, and then room for ghosts up to `size`.
    """

    def __init__(self, comm: MPI.Comm, owned: int, size: int, prefix: str) -> None:
        self._argument = np.zeros(size)
        self._operator, self._preconditioner = (_Scaled(comm, self._argument) for _ in range(2))
        sizes = (owned, comm.allreduce(owned))
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, comm=comm)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self._matrix)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._preconditioner)
        gmres = "gmres" in PETSc.Options(prefix).getString("ksp_type", "")
        OptionsManager(_DEFAULTS | (_GMRES_DEFAULTS if gmres else {}), prefix).set_from_options(
            self.ksp)

    def solve(self, operator: Operator, preconditioner: Operator, units: Floats, load: Floats,
              transpose: bool) -> Floats:
        """The solution, valid until the next solve. `ksp` tells how it ended."""
        self._operator.factors, self._preconditioner.factors = units, 1 / units
        x, b = self._matrix.createVecs()
        self._operator.scale(units, load[:b.local_size], b.array_w)
        try:
            # PETSc's objects hide their references from Python's garbage collector, so these two
            # are held only for the solve.
            self._operator.operator, self._preconditioner.operator = operator, preconditioner
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(b, x)
        finally:
            self._operator.operator = self._preconditioner.operator = None
        self._operator.scale(units, x.array_r, self._argument[:x.local_size])
        x.destroy()
        b.destroy()
        return self._argument
