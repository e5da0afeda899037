"""Solves Newton's linear systems with whatever the solver parameters name."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common import Floats, event, mumps_needs_workspace, reason_name
from fd_bddc.optimisation.forms import OptimalityForms


def linear_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults that suit the given parameters."""
    rtol = given.get("ksp_rtol", 1e-10)
    common = {"ksp_rtol": rtol, "ksp_atol": 0}
    if given.get("pc_type", "python") in ("lu", "cholesky"):
        # MUMPS needs room for pivoting (14). Its matching (6) and default scaling (8) suit only
        # the first active sets, and minimum fill (7) orders the cells' unknowns best.
        return {**common, "mat_type": "aij", "ksp_type": "preonly",
                "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 400,
                "mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 2, "mat_mumps_icntl_8": 8}
    if given.get("pc_type", "python") != "python":
        return {**common, "mat_type": "aij"}
    defaults = {**common, "mat_type": "matfree", "pc_type": "python",
                "pc_python_type": "fd_bddc.BDDC"}
    if given.get("pc_python_type", "fd_bddc.BDDC") == "firedrake.AssembledPC":
        return defaults
    if given.get("ksp_type", "gmres" if given.get("fd_bddc_ksp_type") == "preonly"
                 else "preonly") != "preonly":
        return {**defaults, "ksp_type": "gmres", "ksp_gmres_restart": 200}
    return {**defaults, "ksp_type": "preonly", "fd_bddc_ksp_type": "gmres",
            "fd_bddc_ksp_rtol": rtol}


class LinearSolver:
    """The KSP for the Jacobian. It is made anew after a failure."""

    def __init__(self, forms: OptimalityForms, parameters: Mapping[str, Any], prefix: str | None,
                 appctx: dict[str, Any] | None) -> None:
        self._forms, self._prefix, self._appctx = forms, prefix, dict(appctx or {})
        self._parameters = {k: v for k, v in parameters.items() if not k.startswith("snes_")}
        self._create()

    def _create(self) -> None:
        forms = self._forms
        try:
            self.solver = _firedrake.FormKSP(forms.jacobian, forms.bcs, self._parameters,
                                             self._prefix, self._appctx)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of solver_parameters = {self._parameters}. Check "
                             f"their values.\n{error.__cause__ or error}") from None
        # The part for u and μ stays zero, and as NumPy leaves it untouched, takes no memory.
        size = sum(V.node_set.size for V in forms.space)
        self._b = PETSc.Vec().createWithArray(np.zeros(size), (size, None), comm=forms.space.comm)
        self._sound = True

    @event("NewtonLinearSolve")
    def solve(self, right_hand_side: Any, rtol: float | None) -> tuple[Floats, Floats, int]:
        """The steps of state and adjoint, and the iterations of the Krylov solver.

        `rtol` overrides that solver's tolerance. Python errors from inside PETSc are unwrapped.
        """
        if not self._sound:
            # An exception leaves PETSc's objects locked or half set up.
            self._create()
        self._sound = False
        n = self._forms.state.node_set.size
        np.concatenate([right_hand_side.dat[i].data_ro for i in (0, 1)], out=self._b.array[:2 * n])
        try:
            with self.solver.assembled() as ksp:
                ksp.setUp()
                krylov = self._krylov_solver(ksp)
                if rtol is not None:
                    krylov.setTolerances(rtol=rtol)
                ksp.solve(self._b, self.solver.x)
        except PETSc.Error as error:
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
                cause = cause.__cause__
            if isinstance(cause, ArithmeticError):
                raise fd.ConvergenceError(f"Newton's linear solve failed. {cause}") from None
            raise cause from None
        if (reason := ksp.getConvergedReason()) < 0:
            workspace = int(self._parameters.get("mat_mumps_icntl_14", 20))
            if mumps_needs_workspace(ksp.pc) and workspace < 1e5:
                self._parameters["mat_mumps_icntl_14"] = 4 * workspace + 100
                return self.solve(right_hand_side, rtol)
            raise fd.ConvergenceError(
                f"Newton's linear solve ended with {reason_name(reason)} after "
                f"{ksp.getIterationNumber()} iterations. Check the ksp_ and pc_ options.")
        self._sound = True
        state_step, adjoint_step = self.solver.x.array_r[:2 * n].reshape(2, n).copy()
        return state_step, adjoint_step, krylov.getIterationNumber()

    @staticmethod
    def _krylov_solver(ksp: PETSc.KSP) -> PETSc.KSP:
        """The KSP that iterates: this one, or the one inside its Python preconditioner."""
        if ksp.getType() == "preonly" and ksp.pc.getType() == "python":
            return getattr(ksp.pc.getPythonContext(), "ksp", None) or ksp
        return ksp
