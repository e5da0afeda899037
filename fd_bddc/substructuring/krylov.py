"""The PETSc KSP on the interface system."""

from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from fd_bddc.common import Floats, event, reason_name
from fd_bddc.substructuring.schur import SchurComplement

_DEFAULTS = {"ksp_type": "preonly", "ksp_rtol": 1e-10, "ksp_atol": 0, "ksp_max_it": 1000}
# Each iteration gains several digits, and without refinement the basis loses its orthogonality.
_GMRES_DEFAULTS = {"ksp_gmres_restart": 1000,
                   "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded"}


class InterfaceSolveError(ArithmeticError):
    """The Krylov method on the interface did not converge."""


class Operator(Protocol):
    def apply(self, x: Floats, transpose: bool, /) -> Floats: ...


class _Scaled:
    """D A D for a diagonal D, as the context of a PETSc Mat or PC."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.diagonal: Any = 1.0

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        y.array[:] = self.diagonal * self.operator.apply(self.diagonal * x.array_r, transpose)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, True)

    @event("BDDCPrecondition")
    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, False)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, True)


class InterfaceSolver:
    """Solves S_Γ x = g_Γ for scaled fields, so that its norms do not depend on their units."""

    def __init__(self, schur: SchurComplement, preconditioner: Operator, prefix: str) -> None:
        exchange, fields = schur.restriction.exchange, schur.local.fields
        self._nodes = exchange.owned
        self._schur, self._preconditioner = _Scaled(schur), _Scaled(preconditioner)
        size = (exchange.owned * fields, exchange.global_size * fields)
        self._matrix = PETSc.Mat().createPython((size, size), self._schur, comm=exchange.comm)
        self._x, self._b = self._matrix.createVecs()
        self.ksp = PETSc.KSP().create(exchange.comm)
        self.ksp.setOperators(self._matrix)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._preconditioner)
        gmres = "gmres" in PETSc.Options(prefix).getString("ksp_type", "")
        OptionsManager(_DEFAULTS | (_GMRES_DEFAULTS if gmres else {}), prefix).set_from_options(
            self.ksp)

    def rescale(self, field_scales: Floats) -> None:
        self._preconditioner.diagonal = np.tile(field_scales, self._nodes)
        self._schur.diagonal = 1 / self._preconditioner.diagonal

    def solve(self, load: Floats, transpose: bool) -> Floats:
        self._b.array[:] = self._schur.diagonal * load
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self._b, self._x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise InterfaceSolveError(
                f"The {self.ksp.getType()} solve on the interface ended with {reason_name(reason)} "
                f"after {self.ksp.getIterationNumber()} iterations. Raise fd_bddc_ksp_max_it or "
                "fd_bddc_ksp_rtol, or use fd_bddc_primal: moments.")
        return self._schur.diagonal * self._x.array_r
