"""Solves for the continuous unknowns by substructuring, and corrects a result that falls short."""

import warnings
from collections.abc import Callable
from math import prod

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.common.petsc_failures import reason_name
from fd_bddc.substructuring.bddc import InterfaceBDDC
from fd_bddc.substructuring.bnn import BalancingNeumannNeumann
from fd_bddc.substructuring.coupling import decoupled_subdomains
from fd_bddc.substructuring.errors import SINGULAR, InterfaceSolveError, SingularOperatorError
from fd_bddc.substructuring.hardness import amplifies
from fd_bddc.substructuring.krylov import KrylovSolver, Operator
from fd_bddc.substructuring.local_matrices import LocalMatrices, Status
from fd_bddc.substructuring.local_solvers import LocalSolvers
from fd_bddc.substructuring.plan import Plan, Report
from fd_bddc.substructuring.schur import SchurComplement
from fd_bddc.substructuring.true_residual import ERROR_RATIO, SMALLEST_RTOL, UNSOLVED, ResidualMeter
from fd_bddc.substructuring.units import field_units

# The most further solves for the residual of a solution that falls short.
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

    plan: Plan
    method: InterfaceBDDC | BalancingNeumannNeumann | None

    def __init__(self, matrices: LocalMatrices, plan: Plan, dimension: int, prefix: str) -> None:
        self._dimension, self._prefix = dimension, prefix
        self.local = local = LocalSolvers(matrices)
        self.schur = SchurComplement(local)
        self._measure = ResidualMeter(self.schur)
        self.follow(plan)
        self._on_interface, self._on_whole = (KrylovSolver(local.comm, size, prefix) for size in (
            local.shapes.interface.exchange.owned * local.fields, self.schur.whole_size))
        self._nodes = local.comm.allreduce(self.schur.whole_size // local.fields)
        self._ones = np.ones(local.fields)
        self._load, self._solution = np.empty((2, self.schur.whole_size))
        #: Whether every subdomain has exact factors.
        self.exact = True
        #: Whether the operator is singular to working precision, with no nullspace to explain it.
        self.doubtful = False
        #: Whether the operator is known to be regular but very ill-conditioned, as those of an
        #: interior-point method are. A large growth in a test solve then raises no doubt.
        self.stiff = False
        #: The Krylov iterations of the latest solve, corrections included.
        self.iterations = 0

    @property
    def ksps(self) -> tuple[PETSc.KSP, PETSc.KSP]:
        """The KSP for the interface, and that for the whole system."""
        return self._on_interface.ksp, self._on_whole.ksp

    @property
    def ksp(self) -> PETSc.KSP:
        """The KSP that iterates with the present factors."""
        return self.ksps[not self.exact]

    @property
    def _measures_error(self) -> bool:
        """Whether the KSP measures the preconditioned residual, and not the true one."""
        return self.ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED

    def follow(self, plan: Plan) -> None:
        """Take another plan. The subdomains whose constraints stay keep their factors."""
        self.plan, self.method, prefix = plan, None, self._prefix + "coarse_"
        self.local.constrain(plan.constraints)
        if self.schur.restriction.exchange.global_size:
            # Constraints that join no subdomains are BNN's.
            self.method = (InterfaceBDDC(self.schur, plan, prefix) if plan.constraints.exchange
                           else BalancingNeumannNeumann(self.schur, prefix))

    def factorise(self, singular: bool, strict: bool) -> Report:
        """Factorise the present local matrices and the coarse problem, and test them. Collective.

        `singular` says that the operator is known to have a nullspace. If `strict`, a constrained
        local problem that is nearly singular counts as a fault.
        """
        local, shapes, self._singular = self.local, self.local.shapes, singular
        regular = local.comm.allreduce(np.count_nonzero(~local.matrices.null_constants, axis=0))
        if not singular and not regular.all():
            raise SingularOperatorError(
                f"The operator is singular: the constants of continuous field {regular.argmin()} "
                "are null vectors. Give that field a boundary condition, or pass the nullspace.")
        rtol = 0 if self.ksp.getType() == "preonly" else self.ksp.rtol
        local.factorise(
            decoupled_subdomains(local.matrices, self.plan.local, self._dimension, rtol))
        self.exact = not anywhere(local.comm, local.decoupled)
        suspect = local.status > (Status.WEAK_CONSTRAINTS if self.stiff else 0)
        if strict and anywhere(local.comm, suspect):
            return Report("A constrained local problem of fd_bddc is singular.", np.bincount(
                shapes.broken_nodes, np.repeat(suspect, shapes.interface_sizes),
                shapes.interface.exchange.size) > 0)
        local.require_status(Status.WEAK_CONSTRAINTS)

        self._units = field_units(local.matrices, 5 / self._nodes ** (2 / self._dimension))
        report = self.method.update(self._units, singular, self.stiff) if self.method else Report()
        self.doubtful = report.doubtful
        return report

    def amplifies(self, threshold: float) -> bool:
        """Whether the method makes some error grow by more than this factor. Collective."""
        return amplifies(self.schur, self._precondition, self._units, threshold)

    def apply(self, nodal: Floats, transpose: bool) -> None:
        """Apply the method once, which is a linear map, in place. Ghosts are not set.

        `nodal` has a row for each node and a column for each field. A third axis holds several
        right-hand sides, which the local solves take together.
        """
        x = self._solution if nodal.ndim == 2 else np.empty((len(self._solution), nodal.shape[2]))
        rows = nodal.reshape(len(nodal), prod(nodal.shape[1:]))
        self.schur.from_nodal(rows, x)
        self._precondition(x, x, transpose, self._ones)
        self.schur.to_nodal(x, rows)
        self.iterations = 1

    def solve(self, nodal: Floats, transpose: bool) -> bool:
        """Replace one right-hand side by the solution, as the KSP finds it.

        Returns False, and leaves `nodal` as it was, if ``auto`` chose decoupled local solves and
        they are too slow. The caller must then change the plan.
        """
        if self.ksp.getType() == "preonly":
            self.apply(nodal, transpose)
            return True
        asked, self.iterations = self.ksp.getTolerances(), 0
        try:
            if solved := self._solve_and_correct(nodal, transpose, asked):
                self.schur.to_nodal(self._solution, nodal)
            return solved
        finally:
            for ksp in self.ksps:
                ksp.setTolerances(*asked)

    def _solve_and_correct(self, nodal: Floats, transpose: bool,
                           asked: tuple[float, float, float, int]) -> bool:
        """Iterate, check the true residual, and solve again for it while the error is too large.

        `asked` are the KSP's tolerances. The result is left in `_solution`. False as for `solve`.
        """
        rtol, atol, _, max_it = asked
        goal, x, load = max(rtol, SMALLEST_RTOL), self._solution, self._load
        self.schur.from_nodal(nodal, load)
        if not self._iterate(load, x, transpose, rtol, max_it):
            return False
        for correction in range(_CORRECTIONS + 1):
            reason = self.ksp.getConvergedReason()
            if reason == self.ksp.ConvergedReason.CONVERGED_ITS or 0 < self.ksp.norm <= atol:
                return True  # The user's own rule stopped it.
            if not (self.exact or self.doubtful or self._measures_error) and rtol >= _NO_DRIFT:
                return True  # It has minimised the true residual of the whole system.
            residual = self._measure(x, load, self._units, transpose)
            if self.doubtful and not residual.norm <= UNSOLVED * residual.load_norm:
                raise SingularOperatorError(f"{SINGULAR} This system has no solution.")
            # The preconditioned residual estimates the error. PETSc compares it with the first one,
            # which a poor preconditioner can make far larger than the solution.
            estimate = self.ksp.norm / (residual.solution_norm or np.inf) * self._measures_error
            error = np.max([residual.backward_error, estimate])
            if error <= ERROR_RATIO * goal:
                return True
            if correction < _CORRECTIONS:
                step = np.empty_like(x)
                if not self._iterate(residual.vector, step, transpose,
                                     max(rtol, 0.1 * goal / error), max_it):
                    return False
                x += step
        message = (f"fd_bddc's solve left a relative error of {error:.1e}, against the tolerance "
                   f"{rtol:g}. The operator, or a local problem, is close to singular: try another "
                   "fd_bddc_subdomain_size, or pc_type: lu.")
        if not error <= _WRONG and not self._singular:
            raise InterfaceSolveError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return True

    def _iterate(self, load: Floats, x: Floats, transpose: bool, rtol: float, max_it: int) -> bool:
        """One Krylov solve. False if decoupled solves that ``auto`` chose did not converge."""
        ksp, schur, units = self.ksp, self.schur, self._units
        on_trial = not self.exact and self.plan.local == "auto"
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
        if (reason := ksp.getConvergedReason()) < 0 and not on_trial:
            raise InterfaceSolveError(
                f"The {ksp.getType().replace('python', 'Krylov')} solve on "
                f"the {'interface' if self.exact else 'whole system'} "
                f"ended with {reason_name(reason)} after {ksp.getIterationNumber()} iterations. "
                "Raise fd_bddc_ksp_max_it or fd_bddc_ksp_rtol, or use "
                f"{'fd_bddc_primal: adaptive' if self.exact else 'fd_bddc_local: coupled'}.")
        return reason >= 0

    def _precondition(self, load: Floats, x: Floats, transpose: bool, scales: Floats) -> None:
        """One application to a whole vector, as a `krylov.Operator`. x may be the load."""
        reduced = self.schur.condense(load, x, transpose, scales)
        self.schur.extend(x, self._apply_method(reduced, transpose), transpose, scales)

    @event("BDDCPrecondition")
    def _apply_method(self, residual: Floats, transpose: bool) -> Floats:
        return self.method.apply(residual, transpose) if self.method else residual

    def _on_trace(self, apply: Callable[[Floats, bool], Floats]) -> Operator:
        """An operator on the interface, as a KrylovSolver takes it."""
        def operator(x: Floats, y: Floats, transpose: bool, scales: Floats) -> None:
            self.schur.scaled(apply(self.schur.scaled(x, scales), transpose), scales, out=y)

        return operator
