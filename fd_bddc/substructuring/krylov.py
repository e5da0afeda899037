"""A PETSc KSP for an operator and a preconditioner that work on arrays."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc
from petsctools import OptionsManager

from fd_bddc.common.arrays import Floats
from fd_bddc.substructuring.kernels import solver_kernels

#: ``operator(x, y, transpose, scales)`` sets y = D A D x. D multiplies field f by ``scales[f]``.
Operator = Callable[[Floats, Floats, bool, Floats], None]

_DEFAULTS = {"ksp_type": "preonly", "ksp_rtol": 1e-10, "ksp_atol": 0, "ksp_max_it": 1000}
#: GMRES is not restarted. Each iteration gains several digits, so without refinement the basis
#: would lose its orthogonality.
GMRES_DEFAULTS = {"ksp_gmres_restart": 1000,
                  "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded"}


class _Scaled:
    """An `Operator` with its scales, as the context of a PETSc Mat or PC."""

    operator: Operator | None = None
    scales: Floats

    def on_arrays(self, x: Floats, y: Floats, transpose: bool) -> None:
        assert self.operator
        self.operator(x, y, transpose, self.scales)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.on_arrays(x.array_r, y.array_w, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.on_arrays(x.array_r, y.array_w, True)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.on_arrays(x.array_r, y.array_w, False)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.on_arrays(x.array_r, y.array_w, True)


class KrylovSolver:
    """A KSP for K x = b, on vectors of which the rank has `owned` entries.

    It solves (D K D) (D⁻¹x) = D b, where D holds the unit of each field. So its norms do not depend
    on the user's units.
    """

    def __init__(self, comm: MPI.Comm, owned: int, prefix: str) -> None:
        self._operator, self._preconditioner = _Scaled(), _Scaled()
        self._scale = solver_kernels(comm).scale_fields
        sizes = (owned, comm.allreduce(owned))
        self._matrix = PETSc.Mat().createPython((sizes, sizes), self._operator, comm=comm)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self._matrix)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._preconditioner)
        gmres = "gmres" in PETSc.Options(prefix).getString("ksp_type", "")
        OptionsManager(_DEFAULTS | (GMRES_DEFAULTS if gmres else {}), prefix).set_from_options(
            self.ksp)

    def solve(self, operator: Operator, preconditioner: Operator, units: Floats, load: Floats,
              solution: Floats, transpose: bool) -> None:
        """Fill `solution`. The load is left multiplied by the units, and `ksp` tells how the solve
        ended."""
        self._operator.scales, self._preconditioner.scales = units, 1 / units
        self._scale(units, load, load)
        b, x = (PETSc.Vec().createWithArray(array, self._matrix.sizes[0], comm=self._matrix.comm)
                for array in (load, solution))
        try:
            # PETSc's objects hide their references from Python's garbage collector, so these two
            # are held only for the solve.
            self._operator.operator, self._preconditioner.operator = operator, preconditioner
            (self.ksp.solveTranspose if transpose else self.ksp.solve)(b, x)
        finally:
            self._operator.operator = self._preconditioner.operator = None
        b.destroy()
        x.destroy()
        self._scale(units, solution, solution)
