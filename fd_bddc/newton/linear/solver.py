"""Solves Newton's linear systems with whatever the solver parameters name."""

import warnings
from collections.abc import Mapping
from difflib import get_close_matches

import numpy as np
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.common.errors import Unsupported
from fd_bddc.common.events import event
from fd_bddc.common.petsc_failures import mumps_lacks_memory, mumps_needs_workspace, reason_name
from fd_bddc.common.structure import STRUCTURE, Structure
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import LinearFailure
from fd_bddc.newton.linear.defaults import Plan
from fd_bddc.newton.linear.layout import Layout
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.interface import Rows, Solved
from fd_bddc.newton.models.scales import Scales

_READ_IN_PYTHON = {"mat_type", "ksp_rtol"}
_COMMON_OPTIONS = {"mat_type", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor",
                   "ksp_view", "ksp_converged_reason", "ksp_gmres_restart", "pc_type",
                   "pc_python_type", "pc_factor_mat_solver_type", "snes_rtol", "snes_max_it",
                   "snes_monitor", "fd_bddc_type", "fd_bddc_primal", "fd_bddc_subdomain_size"}


class LinearSolver:
    """The KSP for the Jacobian. It is made anew after a failure.

    If the user chose no solver, MUMPS takes over where `fd_bddc.BDDC` refuses or fails.
    """

    def __init__(self, forms: OptimalityForms, given: Mapping[str, object], prefix: str | None,
                 appctx: dict[str, object] | None, chooses_tolerance: bool) -> None:
        self._forms, self._prefix = forms, prefix
        self._appctx, self._structure = appctx or {}, Structure()
        given = {key: value for key, value in given.items() if not key.startswith("snes_")}
        self._given, self._unread = given, set(given) - _READ_IN_PYTHON
        self._chooses_tolerance = chooses_tolerance
        self._plan = Plan.of(given, forms.statement.V, chooses_tolerance)
        self._pins = [np.empty(0, int)] * 2
        self._used = False
        self._create()

    def release(self) -> None:
        """Let go of the factors. The next solve makes them again."""
        del self._solver
        self._sound = False

    def paper_system(self, parameters: Mapping[str, object]) -> PETSc.KSP:
        """Another KSP, set up for the latest system in four fields and in the user's units."""
        if not self._used:
            raise ValueError("solver has no fd_bddc.BDDC that is set up. Give a solver that uses "
                             "it, after a solve or a step.")
        solver, _, structure = self._make(False, self._plan.parameters | dict(parameters))
        structure.is_stiff = self._structure.is_stiff
        with solver.assembled() as ksp:
            ksp.setUp()
        return ksp

    @event("NewtonLinearSolve")
    def solve(self, rows: Rows, rtol: float, scales: Scales, pins: list[Indices], anew: bool,
              is_stiff: bool, is_avoidable: bool) -> Solved:
        """Solve with the forms' Jacobian, in natural units and without the pinned unknowns.

        `rtol` is the Krylov tolerance, unless the user has fixed one. Unless `anew`, the Jacobian
        is that of the last call, whose factors serve again.
        """
        if anywhere(self._forms.mesh.comm, not all(map(np.array_equal, self._pins, pins))):
            self._pins, self._sound = pins, False
        while True:
            # An exception leaves PETSc's objects locked or half set up.
            if not self._sound:
                self._create()
                anew = True
            self._sound, self._used, self._structure.is_stiff = False, True, is_stiff
            if anew and self._plan.takes_units:
                self._layout.set_units(scales)
            try:
                iterations = self._solve(rows, rtol, anew)
            except Unsupported:
                if not self._plan.is_default:
                    raise
                self._fall_back()
            except ArithmeticError as error:
                if is_avoidable or not self._plan.is_default:
                    raise LinearFailure(f"Newton's linear solve failed. {error}",
                                        self._plan.name, is_avoidable) from None
                warnings.warn(f"fd_bddc.BDDC failed, so Newton goes on with MUMPS. {error}",
                              stacklevel=2)
                self._fall_back()
            else:
                if self._has_converged():
                    break
        self._sound = True
        self._warn_of_unread_options(self._solver.ksp)
        state, adjoint = self._layout.steps(self._solver.x.array_r)
        return Solved(state, adjoint, iterations, self._plan.name)

    def _solve(self, rows: Rows, rtol: float, anew: bool) -> int:
        """Solve into the solver's x. Python errors from inside PETSc are unwrapped."""
        if not self._plan.bounds_residual:
            rtol = min(parameters.CAUTION * rtol, parameters.CAUTION ** 2)
        try:
            with self._solver.assembled(anew) as ksp:
                ksp.setUp()
                # The KSP that iterates is this one, or one inside its Python preconditioner.
                inner = ksp.getType() == "preonly" and ksp.pc.getType() == "python"
                context = ksp.pc.getPythonContext() if inner else None
                krylov = getattr(context, "ksp", None) or ksp
                if self._chooses_tolerance:
                    krylov.setTolerances(rtol=max(rtol, parameters.FINEST_TOLERANCE))
                b = self._load(rows)
                ksp.solve(b, self._solver.x)
                b.destroy()
        except PETSc.Error as error:
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None
        return getattr(context, "iterations", krylov.getIterationNumber())

    def _has_converged(self) -> bool:
        """False if MUMPS should try again with more workspace. Any other failure raises."""
        ksp, options = self._solver.ksp, self._plan.parameters
        if (reason := ksp.getConvergedReason()) >= 0:
            return True
        workspace = int(str(options.get("mat_mumps_icntl_14", 20)))
        if mumps_needs_workspace(ksp.pc) and workspace < 1e5:
            options["mat_mumps_icntl_14"] = 4 * workspace + 100
            return False
        if mumps_lacks_memory(ksp.pc):
            raise LinearFailure(
                f"MUMPS ran out of memory, with mat_mumps_icntl_14 = {workspace} per cent of "
                "extra workspace. Lower that, or remove pc_type to use fd_bddc.BDDC.",
                self._plan.name)
        raise LinearFailure(
            f"Newton's linear solve ended with {reason_name(reason)} after "
            f"{ksp.getIterationNumber()} iterations. Check the ksp_ and pc_ options"
            + ("." if self._forms.statement.tracks else ", and that F has a regular derivative "
               "at the first guess, or a nullspace."), self._plan.name)

    def _load(self, rows: Rows) -> PETSc.Vec:
        b = self._solver.x.duplicate()
        if any(map(len, self._pins)):
            rows = [row.copy() for row in rows]
            for row, pins in zip(rows, self._pins, strict=True):
                row[pins] = 0
        self._layout.load(b.array_w, rows)
        return b

    def _create(self) -> None:
        self._solver, self._layout, self._structure = self._make(
            self._plan.eliminates_control and self._forms.expansion.reducible,
            self._plan.parameters)
        self._sound = True

    def _make(self, reduced: bool,
              options: dict[str, object]) -> tuple[_firedrake.FormKSP, Layout, Structure]:
        forms, statement = self._forms, self._forms.statement
        layout = forms.pair if reduced else Layout(statement.V, statement.control_space.space)
        jacobian = forms.two_fields(layout) if reduced else forms.four_fields(layout)
        bcs = statement.conditions.homogeneous(layout.copies) + layout.pinned(*self._pins)
        structure = Structure(forms.blocks(layout) if reduced else None)
        try:
            return _firedrake.FormKSP(jacobian, bcs, options, self._prefix,
                                      self._appctx | {STRUCTURE: structure}), layout, structure
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of solver_parameters = {options}. Check their "
                             f"values.\n{error.__cause__ or error}") from None

    def _fall_back(self) -> None:
        given = {key: value for key, value in self._given.items()
                 if key not in ("mat_type", "pc_python_type")}
        self._plan = Plan.of(given | {"pc_type": "lu"}, self._forms.statement.V, False)
        self._unread, self._sound = set(), False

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
            warnings.warn(f"Nothing read the option {key} = {self._given[key]!r}. " + (
                f"Did you mean {near[0]}?" if near and key not in _COMMON_OPTIONS else
                "Check its spelling, and that the chosen solver has it."), stacklevel=2)
