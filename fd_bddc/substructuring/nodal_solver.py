"""Solves for the continuous unknowns by substructuring, and corrects a result that falls short."""

import warnings
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.common.petsc_failures import reason_name
from fd_bddc.options import Options
from fd_bddc.substructuring.adaptive import adaptive_weights
from fd_bddc.substructuring.bddc import NextLevel, TwoLevelBDDC
from fd_bddc.substructuring.bnn import BalancingNeumannNeumann
from fd_bddc.substructuring.coupling import decoupled_subdomains
from fd_bddc.substructuring.errors import (
    BetterConstraints,
    InterfaceSolveError,
    SingularOperatorError,
    TooFewConstraints,
)
from fd_bddc.substructuring.hardness import Examinations, amplifies
from fd_bddc.substructuring.krylov import KrylovSolver, Operator
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.local_solvers import LocalSolvers, Status
from fd_bddc.substructuring.scaling import field_units
from fd_bddc.substructuring.schur import SchurComplement
from fd_bddc.substructuring.true_residual import FINEST_TOLERANCE, MARGIN, UNSOLVED, ResidualMeter

SINGULAR = ("fd_bddc finds the operator singular to working precision. Check its boundary "
            "conditions, or pass its whole nullspace.")
_CORRECTIONS = 3
# Down to this tolerance, round-off does not part a Krylov method's residual from the true one.
_NO_DRIFT = 1e-8
# A backward error that stays above this is an error, and a smaller one a warning.
_WRONG = 1e-6
# Decoupled solves that `auto` chose are given up after this many iterations.
_PATIENCE = 60


class NodalSolver:
    """K x = b on the continuous unknowns, with K the sum of the local matrices.

    With exact local factors the Krylov method, if there is one, runs on the interface. Where some
    subdomains are decoupled there is no Schur complement, so it runs on the whole system.
    """

    local: LocalSolvers
    schur: SchurComplement
    method: TwoLevelBDDC | BalancingNeumannNeumann | None

    def __init__(self, local: LocalSolvers, constraints: Constraints, dimension: int,
                 options: Options, prefix: str, next_level: NextLevel) -> None:
        self._dimension, self._options, self._prefix = dimension, options, prefix
        self._choice, self._next_level = options.chosen("local"), next_level
        self._scaling, self._examinations = options.chosen("scaling"), Examinations()
        self.use(local, constraints)
        self._on_interface, self._on_whole = (KrylovSolver(local.comm, size, prefix) for size in (
            local.interface.exchange.owned * local.fields, self.schur.whole_size))
        self._nodes = local.comm.allreduce(self.schur.whole_size // local.fields)
        self._ones = np.ones(local.fields)
        self._load, self._solution = np.empty((2, self.schur.whole_size))
        #: Whether every subdomain has exact factors.
        self.exact = True
        #: Whether the operator is singular to working precision, with no nullspace to explain it.
        self.doubtful = False
        #: Whether the operator is known to be regular but very ill-conditioned, as those of an
        #: interior-point method are. A large growth in a test solve is then no sign of a kernel.
        self.stiff = False
        #: Of the latest solve, corrections included.
        self.iterations = 0

    @property
    def ksps(self) -> tuple[PETSc.KSP, PETSc.KSP]:
        return self._on_interface.ksp, self._on_whole.ksp

    @property
    def ksp(self) -> PETSc.KSP:
        """The one that iterates with the present factors."""
        return self.ksps[not self.exact]

    @property
    def _measures_error(self) -> bool:
        """Whether the KSP measures the preconditioned residual, and not the true one."""
        return self.ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED

    def use(self, local: LocalSolvers, constraints: Constraints) -> None:
        """Take the same subdomains with other constraints. Those that join none are BNN's."""
        self.local, self.schur, self.method = local, SchurComplement(local), None
        self._constraints = constraints
        self._measure, prefix = ResidualMeter(self.schur), self._prefix + "coarse_"
        if local.interface.exchange.global_size and constraints.exchange:
            self.method = TwoLevelBDDC(self.schur, constraints, self._scaling, prefix,
                                       self._next_level)
        elif local.interface.exchange.global_size:
            self.method = BalancingNeumannNeumann(self.schur, prefix)

    def factorise(self, singular: bool, can_constrain: bool) -> None:
        """Follow the local matrices. `singular` says that their sum is known to have a kernel.

        If it `can_constrain`, the caller is asked for more constraints where they seem too few.
        """
        local, self._singular = self.local, singular
        pinned = local.comm.allreduce(np.count_nonzero(~local.constant_kernel, axis=0))
        if not singular and not pinned.all():
            raise SingularOperatorError(
                f"The operator is singular: the constants of continuous field {pinned.argmin()} "
                "lie in its kernel. Give that field a boundary condition, or pass the nullspace.")
        rtol = 0 if self.ksp.getType() == "preonly" else self.ksp.rtol
        adapts = can_constrain and self._options.primal in ("auto", "adaptive")
        adapts &= isinstance(self.method, TwoLevelBDDC) and local.broken_late is None
        if adapts and self._options.primal == "adaptive" and self._examinations.is_due(local):
            self._adapt()
        local.factorise(decoupled_subdomains(local, self._choice, self._dimension, rtol))
        self.exact = not anywhere(local.comm, local.decoupled)
        suspect = local.status > (Status.WEAK_CONSTRAINTS if self.stiff else 0)
        if can_constrain and anywhere(local.comm, suspect):
            weak = np.repeat(suspect, local.interface_sizes)
            raise TooFewConstraints(
                "A constrained local problem of fd_bddc is singular.",
                np.bincount(local.broken_nodes, weak, local.interface.exchange.size) > 0)
        local.require_status(Status.WEAK_CONSTRAINTS)

        self._units = field_units(local, 5 / self._nodes ** (2 / self._dimension))
        self.doubtful = self.method is not None and not self.method.update(self._units, singular,
                                                                           self.stiff)
        if self.doubtful:
            warnings.warn(f"{SINGULAR} The solution may not be unique.", RuntimeWarning,
                          stacklevel=1)
        elif (adapts and not self._options.follows_paper and self._examinations.is_due(local)
              and amplifies(self.schur, self._precondition, self._units, self._options.threshold)):
            self._adapt()

    def _adapt(self) -> None:
        """Ask the caller for adaptive constraints. They count on deluxe scaling."""
        self._scaling = "stiffness" if self._options.scaling == "stiffness" else "deluxe"
        if self._options.chosen("levels") == "auto":
            self._next_level = lambda *_: None  # Further levels do not adapt.
        raise BetterConstraints(
            adaptive_weights(self.local, self._constraints, self._options.threshold))

    def solve(self, nodal: Floats, transpose: bool, iterate: bool) -> None:
        """Replace a right-hand side, with a row for each node, by the solution. Ghosts are not set.

        Under ``preonly``, or unless it may `iterate`, the method is applied once: a linear map.
        """
        x, self.iterations = self._solution, 0
        if iterate and self.ksp.getType() != "preonly":
            asked = self.ksp.getTolerances()
            try:
                self._solve_and_correct(nodal, transpose, asked)
            finally:
                for ksp in self.ksps:
                    ksp.setTolerances(*asked)
        else:
            self.schur.from_nodal(nodal, x)
            self._precondition(x, x, transpose, self._ones)
            self.iterations = 1
        self.schur.to_nodal(x, nodal)

    def _solve_and_correct(self, nodal: Floats, transpose: bool,
                           asked: tuple[float, float, float, int]) -> None:
        rtol, atol, _, max_it = asked
        goal, x, load = max(rtol, FINEST_TOLERANCE), self._solution, self._load
        self.schur.from_nodal(nodal, load)
        self._iterate(load, x, transpose, rtol, max_it)
        for correction in range(_CORRECTIONS + 1):
            reason = self.ksp.getConvergedReason()
            if reason == self.ksp.ConvergedReason.CONVERGED_ITS or 0 < self.ksp.norm <= atol:
                return  # The user's own rule stopped it.
            if not (self.exact or self.doubtful or self._measures_error) and rtol >= _NO_DRIFT:
                return  # It has minimised the true residual of the whole system.
            residual = self._measure(x, load, self._units, transpose)
            if self.doubtful and not residual.norm <= UNSOLVED * residual.load_norm:
                raise SingularOperatorError(f"{SINGULAR} This system has no solution.")
            # The preconditioned residual estimates the error. PETSc compares it with the first one,
            # which a poor preconditioner can make far larger than the solution.
            estimate = self.ksp.norm / (residual.solution_norm or np.inf) * self._measures_error
            error = np.max([residual.backward_error, estimate])
            if error <= MARGIN * goal:
                return
            if correction < _CORRECTIONS:
                step = np.empty_like(x)
                self._iterate(residual.vector, step, transpose, max(rtol, 0.1 * goal / error),
                              max_it)
                x += step
        message = (f"fd_bddc's solve left a relative error of {error:.1e}, against the tolerance "
                   f"{rtol:g}. The operator, or a local problem, is close to singular: try another "
                   "fd_bddc_subdomain_size, or pc_type: lu.")
        if not error <= _WRONG and not self._singular:
            raise InterfaceSolveError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _iterate(self, load: Floats, x: Floats, transpose: bool, rtol: float, max_it: int) -> None:
        """One Krylov solve."""
        ksp, schur, units = self.ksp, self.schur, self._units
        on_trial = not self.exact and self._choice == "auto"
        ksp.setTolerances(rtol=rtol, max_it=min(max_it, _PATIENCE) if on_trial else max_it)
        if self.exact:
            reduced = schur.condense(load, x, transpose, self._ones)
            trace = np.empty_like(reduced)
            self._on_interface.solve(self._on_trace(schur.apply),
                                     self._on_trace(self._apply_method), units, reduced, trace,
                                     transpose)
            schur.extend(x, trace, transpose, self._ones)
        else:
            self._on_whole.solve(schur.multiply_whole, self._precondition, units, load, x,
                                 transpose)
            schur.scaled(load, 1 / units, out=load)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) >= 0:
            return
        if not on_trial:
            raise InterfaceSolveError(
                f"The {ksp.getType()} solve on the {'interface' if self.exact else 'whole system'} "
                f"ended with {reason_name(reason)} after {ksp.getIterationNumber()} iterations. "
                "Raise fd_bddc_ksp_max_it or fd_bddc_ksp_rtol, or use "
                f"{'fd_bddc_primal: moments' if self.exact else 'fd_bddc_local: coupled'}.")
        self._choice = "coupled"
        self.factorise(self._singular, can_constrain=False)
        self._iterate(load, x, transpose, rtol, max_it)

    def _precondition(self, load: Floats, x: Floats, transpose: bool, factors: Floats) -> None:
        reduced = self.schur.condense(load, x, transpose, factors)
        self.schur.extend(x, self._apply_method(reduced, transpose), transpose, factors)

    @event("BDDCPrecondition")
    def _apply_method(self, residual: Floats, transpose: bool) -> Floats:
        return self.method.apply(residual, transpose) if self.method else residual

    def _on_trace(self, apply: Callable[[Floats, bool], Floats]) -> Operator:
        """An operator on the interface, as a KrylovSolver takes it."""
        def operator(x: Floats, y: Floats, transpose: bool, factors: Floats) -> None:
            self.schur.scaled(apply(self.schur.scaled(x, factors), transpose), factors, out=y)

        return operator
