"""Solves Newton's linear systems with whatever the solver parameters name."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.common.errors import Unsupported
from fd_bddc.common.events import event
from fd_bddc.common.petsc_failures import (
    mumps_lacks_memory,
    mumps_needs_workspace,
    reason_name,
    unwrapped,
)
from fd_bddc.common.structure import STRUCTURE, Structure
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import LinearFailure
from fd_bddc.newton.linear.border import BorderedSolver, NumberEquations
from fd_bddc.newton.linear.defaults import SolverChoice
from fd_bddc.newton.linear.inverse import Diverged, Inverse
from fd_bddc.newton.linear.layout import Layout
from fd_bddc.newton.linear.points import with_points
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.interface import Rows, Solved
from fd_bddc.newton.models.scales import Scales
from fd_bddc.problems.places import Place

_READ_IN_PYTHON = {"mat_type", "ksp_rtol"}
_COMMON_OPTIONS = {"mat_type", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor",
                   "ksp_view", "ksp_converged_reason", "ksp_gmres_restart", "pc_type",
                   "pc_python_type", "pc_factor_mat_solver_type", "snes_rtol", "snes_max_it",
                   "snes_monitor", "fd_bddc_type", "fd_bddc_primal", "fd_bddc_subdomain_size"}
_NO_PINS = [np.empty(0, int)] * 2


@dataclass(frozen=True, eq=False)
class Matrix:
    """What defines a Newton matrix, beside the coefficients that the forms hold."""

    scales: Scales
    costs: dict[Place, tuple[float, float]]
    """Each field control's typical α and the size of its domain, for `Layout.set_units`."""
    pins: list[Indices]
    """The unknowns of state and adjoint that are held at zero."""
    anchor: float
    """The weight of `Layout.anchor`. It is zero unless a floating state needs that."""
    is_stiff: bool
    """Whether it is ill-conditioned by design, so that the solver must not call it singular."""
    is_avoidable: bool
    """Whether Newton can take a more careful step instead, should this matrix prove too hard."""
    in_cells: list[tuple[Indices, dict[int, Floats], Floats]]
    """The arguments of `Layout.point_matrices`, for each term at points."""


class LinearSolver:
    """Solves a steady problem's Newton systems with one KSP, which is made anew after a failure.

    If the user chose no solver, MUMPS takes over where `fd_bddc.BDDC` refuses or fails.
    """

    def __init__(self, forms: OptimalityForms, given: Mapping[str, object], prefix: str | None,
                 appctx: dict[str, object] | None, chooses_tolerance: bool) -> None:
        self._forms, self._prefix = forms, prefix
        self._appctx, self._structure = appctx or {}, Structure()
        given = {key: value for key, value in given.items() if not key.startswith("snes_")}
        self._given, self._unread = given, set(given) - _READ_IN_PYTHON
        self._chooses_tolerance = chooses_tolerance
        self._choice = SolverChoice.of(given, forms.statement.V, chooses_tolerance)
        self._matrix: Matrix | None = None
        #: Whether the KSP can serve the next solve. If not, that makes a new one.
        self._sound = False
        self._bordered = BorderedSolver(forms.mesh.comm)
        self._create()

    def release(self) -> None:
        """Free the factors. The next solve makes them again."""
        del self._solver
        self._bordered.forget(is_stiff=False)
        self._sound = False

    def paper_system(self, parameters: Mapping[str, object]) -> PETSc.KSP:
        """Another KSP, set up for the latest system in four fields and in the user's units."""
        if not self._matrix:
            raise ValueError("solver has no fd_bddc.BDDC that is set up. Give a solver that uses "
                             "it, after a solve or a step.")
        solver, layout, structure = self._make(False, self._choice.parameters | dict(parameters))
        self._describe(layout, structure)
        with solver.assembled() as ksp:
            ksp.setUp()
        return ksp

    @event("NewtonLinearSolve")
    def solve(self, matrix: Matrix, rows: Rows, rtol: float,
              numbers: NumberEquations | None = None) -> Solved:
        """Solve with the forms' Jacobian. `rows` and the result are in the user's units.

        `rtol` is the Krylov tolerance, unless the user has fixed one. If `matrix` is that of the
        last call, its factors are reused. With `numbers` the system has a border, and the
        solution's control includes their steps.
        """
        last, self._matrix = self._matrix, matrix
        pins, anchor = (last.pins, last.anchor) if last else (_NO_PINS, 0)
        if anywhere(self._forms.mesh.comm, bool(anchor) != bool(matrix.anchor)
                    or not all(map(np.array_equal, pins, matrix.pins))):
            self._sound = False
        anew = matrix is not last
        while True:
            # An exception leaves PETSc's objects locked or half set up.
            if not self._sound:
                self._create()
                anew = True
            self._sound = False
            if anew:
                if self._choice.takes_units:
                    self._layout.set_units(matrix.scales, matrix.costs)
                self._layout.set_anchor(matrix.scales, matrix.anchor)
                self._describe(self._layout, self._structure)
                self._bordered.forget(matrix.is_stiff)
            try:
                iterations, found = self._solve(rows, rtol, anew, numbers)
            except Unsupported:
                if not self._choice.is_default:
                    raise
                self._fall_back()
            except ArithmeticError as error:
                if matrix.is_avoidable or not self._choice.is_default:
                    raise LinearFailure(f"Newton's linear solve failed. {error}",
                                        self._choice.name, matrix.is_avoidable) from None
                warnings.warn(f"fd_bddc.BDDC failed, so Newton goes on with MUMPS. {error}",
                              stacklevel=2)
                self._fall_back()
            else:
                if self._has_converged():
                    break
        self._sound = True
        self._warn_of_unread_options(self._solver.ksp)
        x = self._solver.x.array_r
        state, adjoint = self._layout.steps(x)
        control = 0.0 if len(rows) < 3 else self._forms.statement.controls.with_numbers(
            self._layout.control_step(x), found)
        return Solved(state, adjoint, iterations, self._choice.name, control)

    def _solve(self, rows: Rows, rtol: float, anew: bool,
               numbers: NumberEquations | None) -> tuple[int, Values]:
        """Solve into the solver's x. Returns the iterations, and the steps of the numbers."""
        if not self._choice.bounds_residual:
            rtol = min(parameters.CAUTION * rtol, parameters.CAUTION ** 2)
        rtol, x = max(rtol, parameters.FINEST_TOLERANCE), self._solver.x
        with unwrapped(), self._solver.assembled(anew, self._operators) as ksp:
            ksp.setUp()
            inverse = Inverse(ksp, x, self._chooses_tolerance, self._choice.bounds_residual)
            if not numbers:
                inverse.solve(self._load(rows), rtol)
                return inverse.iterations, 0.0
            if not self._chooses_tolerance:
                rtol = float(str(self._choice.parameters["ksp_rtol"]))
            found: Values = 0.0
            with suppress(Diverged):
                x.array_w[:], found = self._bordered.solve(
                    inverse, self._load, float(self._layout.factor), rows, numbers, rtol)
            return inverse.iterations, found

    def _describe(self, layout: Layout, structure: Structure) -> None:
        """Fill in the `Structure`, which tells the preconditioner what the form cannot."""
        assert self._matrix
        structure.is_stiff, structure.applies_once = self._matrix.is_stiff, True
        structure.points = [layout.point_matrices(*term) for term in self._matrix.in_cells]

    def _operators(self, matrix: PETSc.Mat) -> list[PETSc.Mat]:
        """The KSP's operator and preconditioning matrix, given the `matrix` of the form.

        The operator includes the terms at points. A Python preconditioner needs the form's own
        matrix, and finds these terms in the appctx.
        """
        if not self._structure.points:
            return [matrix]
        whole = with_points(matrix, self._structure.points, self._layout, self._bcs(self._layout))
        needs_form = self._choice.name == "bddc" or whole.getType() == "python"
        return [whole, matrix if needs_form else whole]

    def _has_converged(self) -> bool:
        """False if MUMPS should try again with more workspace. Any other failure raises."""
        ksp, options = self._solver.ksp, self._choice.parameters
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
                self._choice.name)
        raise LinearFailure(
            f"Newton's linear solve ended with {reason_name(reason)} after "
            f"{ksp.getIterationNumber()} iterations. Check the ksp_ and pc_ options"
            + ("." if self._forms.statement.tracks else ", and that F has a regular derivative "
               "at the first guess, or a nullspace. That guess is the values of state and "
               "control."), self._choice.name)

    def _load(self, rows: Rows) -> Floats:
        """The right-hand side for some rows, in the system's units and with zeros at the pins."""
        assert self._matrix
        if any(map(len, self._matrix.pins)):
            rows = [row.copy() for row in rows]
            for row, pins in zip(rows, self._matrix.pins, strict=False):
                row[pins] = 0
        self._layout.load(b := np.empty(self._solver.x.local_size), rows)
        return b

    def _bcs(self, layout: Layout) -> list[fd.DirichletBC]:
        return (self._forms.statement.conditions.homogeneous(layout.copies)
                + layout.beyond_regions()
                + layout.pinned(*(self._matrix.pins if self._matrix else _NO_PINS)))

    def _create(self) -> None:
        self._solver, self._layout, self._structure = self._make(
            self._choice.eliminates_control and self._forms.reducible, self._choice.parameters)
        self._sound = True

    def _make(self, reduced: bool,
              options: dict[str, object]) -> tuple[_firedrake.FormKSP, Layout, Structure]:
        """A new KSP with its layout and structure. If `reduced`, the DG0 controls are
        eliminated."""
        forms, floats = self._forms, bool(self._matrix and self._matrix.anchor)
        layout = forms.layout(reduced)
        jacobian, bcs = forms.jacobian(layout, floats), self._bcs(layout)
        structure = Structure(forms.blocks(layout, floats) if layout is forms.pair else None)
        try:
            return _firedrake.FormKSP(jacobian, bcs, options, self._prefix,
                                      self._appctx | {STRUCTURE: structure}), layout, structure
        except PETSc.Error as error:
            raise ValueError(f"PETSc refused one of solver_parameters = {options}. Check their "
                             f"values.\n{error.__cause__ or error}") from None

    def _fall_back(self) -> None:
        """Use MUMPS from now on."""
        given = {key: value for key, value in self._given.items()
                 if key not in ("mat_type", "pc_python_type")}
        self._choice = SolverChoice.of(given | {"pc_type": "lu"}, self._forms.statement.V, False)
        self._unread, self._sound = set(), False

    def _warn_of_unread_options(self, ksp: PETSc.KSP) -> None:
        """Warn of each option that nothing has read in the first solve. PETSc would ignore it."""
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
