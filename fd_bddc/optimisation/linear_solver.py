"""Solves Newton's linear systems with whatever the solver parameters name."""

import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from difflib import get_close_matches
from typing import Any

import firedrake as fd
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common import Floats, event, mumps_lacks_memory, mumps_needs_workspace, reason_name
from fd_bddc.optimisation.forms import OptimalityForms

_SUBSTRUCTURING = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python",
                   "pc_python_type": "fd_bddc.BDDC"}
_READ_IN_PYTHON = {"mat_type", "ksp_rtol"}
_COMMON_OPTIONS = {"mat_type", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor",
                   "ksp_view", "ksp_converged_reason", "ksp_gmres_restart", "pc_type",
                   "pc_python_type", "pc_factor_mat_solver_type", "snes_rtol", "snes_max_it",
                   "snes_monitor", "fd_bddc_type", "fd_bddc_primal", "fd_bddc_subdomain_size"}


def linear_defaults(given: Mapping[str, Any], dimension: int) -> dict[str, Any]:
    """The defaults that suit the given parameters."""
    rtol = given.get("ksp_rtol", 1e-10)
    common = {"ksp_rtol": rtol, "ksp_atol": 0}
    if given.get("pc_type", "python") in ("lu", "cholesky"):
        # MUMPS needs room for pivoting (14), in per cent of factors that in 3D are large. Its
        # matching (6) and default scaling (8) suit only the first active sets, and minimum fill
        # (7) orders the cells' unknowns best.
        return {**common, "mat_type": "aij", "ksp_type": "preonly",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_14": 400 if dimension < 3 else 100,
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

    def __init__(self, forms: OptimalityForms, given: Mapping[str, Any], prefix: str | None,
                 appctx: dict[str, Any] | None) -> None:
        self._forms, self._prefix, self._appctx = forms, prefix, dict(appctx or {})
        given = {key: value for key, value in given.items() if not key.startswith("snes_")}
        self._parameters = linear_defaults(given, forms.pair.mesh().topological_dimension) | given
        self._unread = set(given) - _READ_IN_PYTHON
        # Any other solver is given the paper's system, whose fields its options may name.
        self._reduced = forms.reducible and all(
            self._parameters.get(key) == value for key, value in _SUBSTRUCTURING.items())
        self._create()

    def _create(self) -> None:
        jacobian, bcs = self._forms.two_fields() if self._reduced else self._forms.four_fields()
        try:
            self._solver = _firedrake.FormKSP(jacobian, bcs, self._parameters, self._prefix,
                                              self._appctx)
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of solver_parameters = {self._parameters}. Check "
                             f"their values.\n{error.__cause__ or error}") from None
        self._sound = True

    def in_four_fields(self) -> PETSc.KSP:
        """The KSP, which from now on holds the paper's system. It is set up if it was before."""
        pc = self._solver.ksp.pc
        if self._reduced and pc.getPythonContext().initialized:
            self._reduced = False
            self._create()
            with self._solver.assembled() as ksp:
                ksp.setUp()
        return self._solver.ksp

    @event("NewtonLinearSolve")
    def solve(self, right_hand_side: Any, rtol: float | None) -> tuple[Floats, Floats, int]:
        """The steps of state and adjoint, and the iterations of the Krylov solver.

        `rtol` overrides that solver's tolerance. Python errors from inside PETSc are unwrapped.
        """
        if not self._sound:
            # An exception leaves PETSc's objects locked or half set up.
            self._create()
        self._sound = False
        x = self._solver.x
        try:
            with self._solver.assembled() as ksp, self._load(right_hand_side) as b:
                ksp.setUp()
                krylov = self._krylov_solver(ksp)
                if rtol is not None:
                    krylov.setTolerances(rtol=rtol)
                ksp.solve(b, x)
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
            if mumps_lacks_memory(ksp.pc):
                raise fd.ConvergenceError(
                    f"MUMPS ran out of memory, with mat_mumps_icntl_14 = {workspace} per cent of "
                    "extra workspace. Lower that, or remove pc_type to use fd_bddc.BDDC.")
            raise fd.ConvergenceError(
                f"Newton's linear solve ended with {reason_name(reason)} after "
                f"{ksp.getIterationNumber()} iterations. Check the ksp_ and pc_ options.")
        self._sound = True
        self._warn_of_unread_options(ksp)
        state_step, adjoint_step = (field.copy() for field in self._nodal_fields(x.array_r))
        return state_step, adjoint_step, krylov.getIterationNumber()

    def _warn_of_unread_options(self, ksp: PETSc.KSP) -> None:
        """PETSc ignores an option that it does not know. By the first solve's end, that shows."""
        unread, self._unread = self._unread - self._solver.options_read(), set()
        if ksp.pc.getType() == "python" and getattr(ksp.pc.getPythonContext(), "ksp", 0) is None:
            # A mesh that is one subdomain has no interface to use these options on.
            unread = {key for key in unread if not key.startswith("fd_bddc_")}
        # Some of PETSc's solvers are set up on one rank only.
        for key in sorted(set.intersection(*self._forms.pair.comm.allgather(unread))):
            near = get_close_matches(key, _COMMON_OPTIONS - {key}, 1, 0.85)
            warnings.warn(f"Nothing read the option {key} = {self._parameters[key]!r}. " + (
                f"Did you mean {near[0]}?" if near and key not in _COMMON_OPTIONS else
                "Check its spelling, and that the chosen solver has it."), stacklevel=2)

    def _nodal_fields(self, vector: Floats) -> Floats:
        """Views of y and p in a vector of the Jacobian's space."""
        n = self._forms.state.node_set.size
        return vector.reshape(n, 2).T if self._reduced else vector[:2 * n].reshape(2, n)

    def _load(self, right_hand_side: Any) -> AbstractContextManager[PETSc.Vec]:
        if self._reduced:
            return right_hand_side.dat.vec_ro
        b = self._solver.x.duplicate()
        b.zeroEntries()
        self._nodal_fields(b.array)[...] = right_hand_side.dat.data_ro.T
        return nullcontext(b)

    @staticmethod
    def _krylov_solver(ksp: PETSc.KSP) -> PETSc.KSP:
        """The KSP that iterates: this one, or the one inside its Python preconditioner."""
        if ksp.getType() == "preonly" and ksp.pc.getType() == "python":
            return getattr(ksp.pc.getPythonContext(), "ksp", None) or ksp
        return ksp
