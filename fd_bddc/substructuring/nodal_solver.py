"""Solves for the continuous unknowns by substructuring, and judges the result by its true residual."""

import warnings

import numpy as np
from petsc4py import PETSc

from fd_bddc.common import Floats, anywhere, event, reason_name
from fd_bddc.substructuring.bddc import TwoLevelBDDC
from fd_bddc.substructuring.bnn import BalancingNeumannNeumann
from fd_bddc.substructuring.coupling import decoupled_subdomains
from fd_bddc.substructuring.errors import (
    InterfaceSolveError,
    SingularOperatorError,
    TooFewConstraints,
)
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.krylov import KrylovSolver
from fd_bddc.substructuring.layout import Constraints, Interface
from fd_bddc.substructuring.local_solvers import LocalSolvers, Status
from fd_bddc.substructuring.scaling import field_units, stiffness_weights
from fd_bddc.substructuring.schur import SchurComplement

#: An error may exceed the Krylov tolerance by this factor, which covers a sound preconditioner's
#: condition number. A larger one is corrected by further solves.
MARGIN = 100.0
#: No tolerance is taken to ask for more than this.
FINEST_TOLERANCE = 1e-14
_CORRECTIONS = 3
# A backward error that stays above this is an error, and a smaller one a warning.
_WRONG = 1e-6
# Decoupled solves that `auto` chose are given up after this many iterations.
_PATIENCE = 60


class NodalSolver:
    """K x = b for nodal vectors, with K the sum of the local matrices.

    With exact local factors the Krylov method, if there is one, runs on the interface. Where some
    subdomains are decoupled there is no Schur complement, so it runs on the whole system.
    """

    local: LocalSolvers
    schur: SchurComplement
    method: TwoLevelBDDC | BalancingNeumannNeumann | None

    def __init__(self, exchange: Exchange, interface: Interface, fields: int, dimension: int,
                 local_choice: str, prefix: str) -> None:
        """`exchange` is that of all nodes, and `local_choice` the value of ``fd_bddc_local``."""
        self._exchange, self._fields, self._dimension = exchange, fields, dimension
        self._choice, self._prefix = local_choice, prefix
        self._owned, comm, shared = exchange.owned * fields, exchange.comm, interface.exchange
        self._on_interface = KrylovSolver(comm, shared.owned * fields, shared.owned * fields, prefix)
        self._on_whole = KrylovSolver(comm, self._owned, exchange.size * fields, prefix)
        self._result = np.zeros(exchange.size * fields)
        #: Whether every subdomain has exact factors.
        self.exact = True
        #: Of the latest solve, corrections included.
        self.iterations = 0

    @property
    def ksps(self) -> tuple[PETSc.KSP, PETSc.KSP]:
        return self._on_interface.ksp, self._on_whole.ksp

    @property
    def ksp(self) -> PETSc.KSP:
        """The one that iterates with the present factors."""
        return self.ksps[not self.exact]

    def use(self, local: LocalSolvers, constraints: Constraints) -> None:
        """Take new subdomains. Constraints that join none of them are those of BNN."""
        self.local, self.schur, self.method = local, SchurComplement(local), None
        prefix = self._prefix + "coarse_"
        if local.interface.exchange.global_size:
            self.method = (BalancingNeumannNeumann(self.schur, prefix) if not constraints.exchange
                           else TwoLevelBDDC(self.schur, constraints, prefix))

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
        local.factorise(decoupled_subdomains(local, self._choice, self._dimension))
        self.exact = not anywhere(local.comm, local.decoupled)
        if can_constrain and anywhere(local.comm, local.status):
            weak = np.repeat(local.status > 0, local.interface_sizes)
            raise TooFewConstraints(
                "A constrained local problem of fd_bddc is singular.",
                np.bincount(local.broken_nodes, weak, local.interface.exchange.size) > 0)
        local.require_status(Status.WEAK_CONSTRAINTS)

        self._units = field_units(local, 5 / self._exchange.global_size ** (2 / self._dimension))
        if self.method:
            self.method.update(stiffness_weights(local), self._units, singular)

    def precondition(self, load: Floats, transpose: bool) -> Floats:
        """One application of the method, a linear map. It is valid until the next call."""
        reduced = self.schur.condense(load, self._result, transpose)
        self.schur.extend(self._result, self._precondition_interface(reduced, transpose), transpose)
        return self._result

    @event("BDDCMult")
    def multiply(self, x: Floats, transpose: bool, absolute: bool = False) -> Floats:
        """K x, or |K| x. It is valid until the next call, and sets the ghosts of x."""
        self._exchange.broadcast(x.reshape(-1, self._fields))
        self.local.multiply(x, self._result, transpose, absolute)
        self._exchange.reduce(self._result.reshape(-1, self._fields))
        return self._result

    def solve(self, load: Floats, transpose: bool) -> Floats:
        """The solution to the KSP's tolerance, or under ``preonly`` one application."""
        self.iterations = 0
        if self.ksp.getType() == "preonly":
            self.iterations = 1
            return self.precondition(load, transpose)
        asked = self.ksp.getTolerances()
        try:
            return self._solve_and_correct(load, transpose, asked)
        finally:
            for ksp in self.ksps:
                ksp.setTolerances(*asked)

    def _solve_and_correct(self, load: Floats, transpose: bool,
                           asked: tuple[float, float, float, int]) -> Floats:
        rtol, atol, _, max_it = asked
        goal = max(rtol, FINEST_TOLERANCE)
        x = self._iterate(load, transpose, rtol, max_it).copy()
        for correction in range(_CORRECTIONS + 1):
            reason = self.ksp.getConvergedReason()
            if reason == self.ksp.ConvergedReason.CONVERGED_ITS or 0 < self.ksp.norm <= atol:
                return x  # The user's own rule stopped it.
            residual = load - self.multiply(x, transpose)
            error = self._error(x, load, residual, transpose, MARGIN * goal)
            if error <= MARGIN * goal:
                return x
            if correction < _CORRECTIONS:
                x += self._iterate(residual, transpose, max(rtol, 0.1 * goal / error), max_it)
        message = (f"fd_bddc's solve left a relative error of {error:.1e}, against the tolerance "
                   f"{rtol:g}. The operator, or a local problem, is close to singular: try another "
                   "fd_bddc_subdomain_size, or pc_type: lu.")
        if not error <= _WRONG and not self._singular:
            raise InterfaceSolveError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return x

    def _error(self, x: Floats, load: Floats, residual: Floats, transpose: bool,
               enough: float) -> float:
        """How far x is from the solution, relative to itself: the larger of two estimates.

        One is the true residual, with each row over the size of its entries. It finds factors that
        are not those of K. The other is the preconditioned residual at which the KSP stopped. PETSc
        compares that with the first one, which a poor preconditioner can make far too large.
        """
        size = self._norm(x, 1 / self._units)
        preconditioned = self.ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        error = self.ksp.norm / size if preconditioned and size else 0.0
        if self._norm(residual, self._units) <= 1e-2 * enough * self._norm(load, self._units):
            return error
        rows = self.multiply(np.tile(self._units, self._exchange.size), transpose, absolute=True)
        weights = np.divide(1, rows, out=rows, where=rows > 0)
        backward = self._norm(residual * weights) / (size + self._norm(load * weights))
        return backward if not backward <= error else error

    def _norm(self, vector: Floats, factors: Floats | None = None) -> float:
        """The 2-norm of a nodal vector, with a factor on each field."""
        fields = vector[:self._owned].reshape(-1, self._fields).T
        squares = np.array([field @ field for field in fields])
        return np.sqrt(self.local.comm.allreduce(
            float(squares.sum() if factors is None else squares @ factors ** 2)))

    def _iterate(self, load: Floats, transpose: bool, rtol: float, max_it: int) -> Floats:
        """One Krylov solve. It is valid until the next call."""
        ksp, units = self.ksp, self._units
        on_trial = not self.exact and self._choice == "auto"
        ksp.setTolerances(rtol=rtol, max_it=min(max_it, _PATIENCE) if on_trial else max_it)
        if self.exact:
            x, reduced = self._result, self.schur.condense(load, self._result, transpose)
            self.schur.extend(x, self._on_interface.solve(
                self.schur.apply, self._precondition_interface, units, reduced, transpose), transpose)
        else:
            x = self._on_whole.solve(self.multiply, self.precondition, units, load, transpose)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) >= 0:
            return x
        if on_trial:
            self._choice = "coupled"
            self.factorise(self._singular, can_constrain=False)
            return self._iterate(load, transpose, rtol, max_it)
        raise InterfaceSolveError(
            f"The {ksp.getType()} solve on the {'interface' if self.exact else 'whole system'} ended "
            f"with {reason_name(reason)} after {ksp.getIterationNumber()} iterations. Raise "
            "fd_bddc_ksp_max_it or fd_bddc_ksp_rtol, or use "
            f"{'fd_bddc_primal: moments' if self.exact else 'fd_bddc_local: coupled'}.")

    @event("BDDCPrecondition")
    def _precondition_interface(self, residual: Floats, transpose: bool) -> Floats:
        return self.method.apply(residual, transpose) if self.method else residual
