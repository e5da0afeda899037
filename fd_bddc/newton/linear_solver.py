"""Solves Newton's linear systems with whatever the solver parameters name."""

import warnings
from collections.abc import Mapping
from difflib import get_close_matches

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.common.petsc_failures import mumps_lacks_memory, mumps_needs_workspace, reason_name
from fd_bddc.newton.forms import OptimalityForms
from fd_bddc.newton.layout import Layout

_SUBSTRUCTURING = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python",
                   "pc_python_type": "fd_bddc.BDDC"}
_REFUSAL = "fd_bddc.BDDC cannot take"
# Whoever gives an option that begins so has chosen the linear solver.
_CHOOSING = ("pc_", "fd_bddc_", "mat_type", "ksp_type")
_READ_IN_PYTHON = {"mat_type", "ksp_rtol"}
_COMMON_OPTIONS = {"mat_type", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor",
                   "ksp_view", "ksp_converged_reason", "ksp_gmres_restart", "pc_type",
                   "pc_python_type", "pc_factor_mat_solver_type", "snes_rtol", "snes_max_it",
                   "snes_monitor", "fd_bddc_type", "fd_bddc_primal", "fd_bddc_subdomain_size"}


def linear_defaults(given: Mapping[str, object], V: Space) -> dict[str, object]:
    """The defaults that suit the given parameters, and the state's space."""
    rtol = given.get("ksp_rtol", 1e-10)
    common = {"ksp_rtol": rtol, "ksp_atol": 0}
    if given.get("pc_type", "python") in ("lu", "cholesky"):
        # MUMPS needs room for pivoting (14), in per cent of factors that in 3D are large. Its
        # matching (6) and default scaling (8) suit only the first active sets, and minimum fill
        # (7) orders the cells' unknowns best. But that order makes it delay a flow's pressure
        # pivots until the factors are nearly dense, so for a mixed state it chooses its own.
        mixed = len(V) > 1
        return {**common, "mat_type": "aij", "ksp_type": "preonly",
                "pc_factor_mat_solver_type": "mumps",
                "mat_mumps_icntl_14": 100 if mixed or V.mesh().topological_dimension > 2 else 400,
                "mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 7 if mixed else 2,
                "mat_mumps_icntl_8": 8}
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
    """The KSP for the Jacobian. It is made anew after a failure.

    If the user chose no solver, MUMPS takes over where `fd_bddc.BDDC` refuses or fails.
    """

    def __init__(self, forms: OptimalityForms, given: Mapping[str, object], prefix: str | None,
                 appctx: dict[str, object] | None, chooses_tolerance: bool) -> None:
        self._forms, self._prefix, self._appctx = forms, prefix, dict(appctx or {})
        given = {key: value for key, value in given.items() if not key.startswith("snes_")}
        self._given, self._unread = given, set(given) - _READ_IN_PYTHON
        self._parameters = linear_defaults(given, forms.statement.V) | given
        self._may_fall_back = not any(key.startswith(_CHOOSING) for key in given)
        #: Whether the user names a variant of the paper's method, and so compares its counts.
        self.is_studied = bool({"fd_bddc_type", "fd_bddc_primal"} & given.keys())
        #: Whether the Krylov tolerance bounds the true residual, and so Newton's next one. That
        #: needs fewer iterations, but serves only a linear problem with no 1/γ in its residual.
        self.bounds_residual = (
            chooses_tolerance and not self.is_studied and forms.expansion.exact
            and forms.statement.uniform_gamma is None and "fd_bddc_ksp_type" in self._parameters
            and not any(key.startswith("fd_bddc_ksp_") for key in given))
        if self.bounds_residual:
            self._parameters["fd_bddc_ksp_type"] = "fgmres"
        # Any other solver is given the paper's system, whose fields its options may name.
        self._reduced = forms.expansion.reducible and all(
            self._parameters.get(key) == value for key, value in _SUBSTRUCTURING.items())
        self._pins = [np.empty(0, int)] * 2
        self._used = False
        self._create()

    def pin(self, state: Indices, adjoint: Indices) -> None:
        """Hold the steps of these unknowns at zero, and leave out their equations."""
        if anywhere(self._forms.mesh.comm, not all(map(np.array_equal, self._pins,
                                                       (state, adjoint)))):
            self._pins, self._sound = [state, adjoint], False

    def paper_system(self, parameters: Mapping[str, object]) -> PETSc.KSP:
        """Another KSP, set up for the latest system in four fields."""
        if not self._used:
            raise ValueError("solver has no fd_bddc.BDDC that is set up. Give a solver that uses "
                             "it, after a solve or a step.")
        solver, _ = self._make(False, self._parameters | dict(parameters))
        with solver.assembled() as ksp:
            ksp.setUp()
        return ksp

    @event("NewtonLinearSolve")
    def solve(self, right_hand_side: list[Floats],
              rtol: float | None) -> tuple[Floats, Floats, int]:
        """The steps of state and adjoint, and the iterations of the Krylov solver.

        `rtol` overrides that solver's tolerance.
        """
        if not self._sound:
            # An exception leaves PETSc's objects locked or half set up.
            self._create()
        self._sound, self._used = False, True
        try:
            iterations = self._solve(right_hand_side, rtol)
        except (ValueError, ArithmeticError) as error:
            refused = isinstance(error, ValueError) and _REFUSAL in str(error)
            if self._may_fall_back and (refused or isinstance(error, ArithmeticError)):
                if not refused:
                    warnings.warn(f"fd_bddc.BDDC failed, so Newton goes on with MUMPS. {error}",
                                  stacklevel=2)
                self._fall_back()
                return self.solve(right_hand_side, rtol)
            if isinstance(error, ValueError):
                raise
            raise fd.ConvergenceError(f"Newton's linear solve failed. {error}") from None
        if (reason := (ksp := self._solver.ksp).getConvergedReason()) < 0:
            workspace = int(str(self._parameters.get("mat_mumps_icntl_14", 20)))
            if mumps_needs_workspace(ksp.pc) and workspace < 1e5:
                self._parameters["mat_mumps_icntl_14"] = 4 * workspace + 100
                return self.solve(right_hand_side, rtol)
            if mumps_lacks_memory(ksp.pc):
                raise fd.ConvergenceError(
                    f"MUMPS ran out of memory, with mat_mumps_icntl_14 = {workspace} per cent of "
                    "extra workspace. Lower that, or remove pc_type to use fd_bddc.BDDC.")
            raise fd.ConvergenceError(
                f"Newton's linear solve ended with {reason_name(reason)} after "
                f"{ksp.getIterationNumber()} iterations. Check the ksp_ and pc_ options"
                + ("." if self._forms.statement.tracks else ", and that F has a regular derivative "
                   "at the first guess, or a nullspace."))
        self._sound = True
        self._warn_of_unread_options(ksp)
        state, adjoint = (half.copy() for half in self._layout.halves(self._solver.x.array_r))
        return state, adjoint, iterations

    def _solve(self, right_hand_side: list[Floats], rtol: float | None) -> int:
        """Solve into the solver's x. Python errors from inside PETSc are unwrapped."""
        try:
            with self._solver.assembled() as ksp:
                ksp.setUp()
                # The KSP that iterates is this one, or one inside its Python preconditioner.
                inner = ksp.getType() == "preonly" and ksp.pc.getType() == "python"
                context = ksp.pc.getPythonContext() if inner else None
                krylov = getattr(context, "ksp", None) or ksp
                if rtol is not None:
                    krylov.setTolerances(rtol=rtol)
                b = self._load(right_hand_side)
                ksp.solve(b, self._solver.x)
                b.destroy()
        except PETSc.Error as error:
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None
        return getattr(context, "iterations", krylov.getIterationNumber())

    def _load(self, right_hand_side: list[Floats]) -> PETSc.Vec:
        b = self._solver.x.duplicate()
        b.zeroEntries()
        rows = [row.copy() if len(pins) else row
                for row, pins in zip(right_hand_side, self._pins, strict=True)]
        for row, pins in zip(rows, self._pins, strict=True):
            row[pins] = 0
        self._layout.fill(b.array, *rows)
        return b

    def _create(self) -> None:
        self._solver, self._layout = self._make(self._reduced, self._parameters)
        self._sound = True

    def _make(self, reduced: bool,
              parameters: dict[str, object]) -> tuple[_firedrake.FormKSP, Layout]:
        jacobian, layout = self._forms.two_fields() if reduced else self._forms.four_fields()
        bcs = (self._forms.statement.conditions.homogeneous(layout.copies)
               + layout.pinned(*self._pins))
        try:
            return _firedrake.FormKSP(jacobian, bcs, parameters, self._prefix, self._appctx), layout
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of solver_parameters = {parameters}. Check their "
                             f"values.\n{error.__cause__ or error}") from None

    def _fall_back(self) -> None:
        given = self._given | {"pc_type": "lu"}
        self._parameters = linear_defaults(given, self._forms.statement.V) | given
        self._may_fall_back = self.bounds_residual = False

    def _warn_of_unread_options(self, ksp: PETSc.KSP) -> None:
        """PETSc ignores an option that it does not know. By the first solve's end, that shows."""
        if not self._unread:
            return
        unread, self._unread = self._unread - self._solver.options_read(), set()
        if ksp.pc.getType() == "python" and getattr(ksp.pc.getPythonContext(), "ksp", 0) is None:
            # A mesh that is one subdomain has no interface to use these options on.
            unread = {key for key in unread if not key.startswith("fd_bddc_")}
        # Some of PETSc's solvers are set up on one rank only.
        for key in sorted(set.intersection(*self._forms.mesh.comm.allgather(unread))):
            near = get_close_matches(key, _COMMON_OPTIONS - {key}, 1, 0.85)
            warnings.warn(f"Nothing read the option {key} = {self._parameters[key]!r}. " + (
                f"Did you mean {near[0]}?" if near and key not in _COMMON_OPTIONS else
                "Check its spelling, and that the chosen solver has it."), stacklevel=2)
