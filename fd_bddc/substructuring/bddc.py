"""The paper's preconditioner for the interface system."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats, Mask, offsets, places_in_runs
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.substructuring.accuracy import Verdict, verify_coarse
from fd_bddc.substructuring.averaging import Averaging
from fd_bddc.substructuring.coarse import CoarseProblem
from fd_bddc.substructuring.condensed_coarse import CondensedCoarseProblem
from fd_bddc.substructuring.errors import SingularOperatorError
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.plan import Level, Plan, Report
from fd_bddc.substructuring.schur import SchurComplement

# A motion that is nearly free, and jumps by this fraction of its size between two subdomains, is
# no motion of the whole body. The constraints have left it free.
_TORN = 1e-3
# Beside decoupled local solves, a coarse matrix that is off by this fraction costs no iteration.
_STALE = 0.03


class InterfaceBDDC:
    """The BDDC preconditioner Σ_i W_i (S_ΔΔ^i)⁻¹ W_iᵀ + (W H_Π) S_0⁻¹ (W H_Π)ᵀ.

    W averages, S_ΔΔ^i is a local Schur complement with its primal constraints held at zero, H_Π is
    the coarse basis, and S_0 the coarse matrix.

    S_0 is assembled as a PETSc matrix only if there are options under `prefix`, or if it needs
    MUMPS's pivots. If the plan has a next level, that stands in for S_0⁻¹ for as long as it can be
    factorised.
    """

    coarse: CoarseProblem | CondensedCoarseProblem | Level

    def __init__(self, schur: SchurComplement, plan: Plan, prefix: str) -> None:
        self.schur, self._prefix, local = schur, prefix, schur.local
        assert plan.constraints.exchange is not None
        self.averaging = Averaging(local, schur.restriction, plan.scaling)
        self.primal = Restriction(plan.constraints.exchange, local.broken_constraints,
                                  local.fields)
        self._level = plan.next_level and plan.next_level(self.primal, local)
        self._has_options = any(key.startswith(prefix) for key in PETSc.Options().getAll())
        #: The count of state factorisations and the `_coarse_diagonal`, as they were at the last
        #: sound factorisation of the coarse problem. None if its factors cannot be kept.
        self._factorised: tuple[int, Floats] | None = None

    @cached_property
    def _assembled(self) -> CoarseProblem:
        return CoarseProblem(self.primal, self.schur.local.primal_sizes, self._prefix)

    @cached_property
    def _condensed(self) -> CondensedCoarseProblem:
        return CondensedCoarseProblem(self.primal, self.schur.local, self._prefix)

    def update(self, units: Floats, singular: bool, stiff: bool) -> Report:
        """Bring the weights and the coarse factors up to date with the local factors. Collective.

        `units` are those of the fields. `singular` says that the operator has a nullspace, which
        MUMPS must then find. Otherwise a test solve looks for one, unless the operator is `stiff`,
        that is, ill-conditioned by design.
        """
        local = self.schur.local
        self.averaging.update()
        if self._can_keep_coarse_factors():
            return Report()
        self._factorised = None
        try:
            verdict = self._factorise_coarse(units, singular)
        except SingularOperatorError as error:
            return Report(str(error), np.ones(self.schur.restriction.exchange.size, bool))
        if verdict and not stiff and not (verdict.regular and verdict.usable):
            if anywhere(local.comm, torn := self._torn(verdict.solution, units)):
                return Report("The primal constraints let fd_bddc's subdomains move against each "
                              "other.", torn)
            # A singular operator leaves a solve stable. A subdomain near resonance does not.
            if not (verdict.stable or verdict.usable) and anywhere(local.comm, local.pivoted):
                return Report("A subdomain's problem is nearly singular, and fd_bddc's coarse "
                              "problem has lost all its digits. Try another "
                              "fd_bddc_subdomain_size.")
            return Report(doubtful=not verdict.usable)
        if anywhere(local.comm, local.decoupled):
            self._factorised = local.state_factorisations, self._coarse_diagonal()
        return Report()

    def apply(self, residual: Floats, transpose: bool) -> Floats:
        """The preconditioner times a global interface vector, or times one in each column."""
        local, broken = self.schur.local, self.averaging.share(residual)
        primal = self._solve_coarse(local.restrict_to_primal(broken, transpose), transpose)
        return self.averaging.average(local.solve_dual(broken, primal, transpose))

    def _can_keep_coarse_factors(self) -> bool:
        """Whether the state operator is as it was, and the coarse matrix has hardly changed.

        With exact local solves the method is the paper's, so the coarse factors are never kept.
        """
        local = self.schur.local
        if self._factorised is None or not anywhere(local.comm, local.decoupled):
            return False
        count, before = self._factorised
        change, size = local.comm.allreduce(np.array([
            abs(blocks).sum(axis=0) for blocks in (self._coarse_diagonal() - before, before)]))
        return not anywhere(local.comm, count != local.state_factorisations) and bool(
            (change <= _STALE * size).all())

    def _coarse_diagonal(self) -> Floats:
        """The diagonal blocks of the local coarse matrices, one for each constraint."""
        local = self.schur.local
        counts, fields = local.primal_sizes, np.arange(local.fields)
        width = np.repeat(counts.astype(np.int64) * local.fields, counts)
        row = places_in_runs(counts) * local.fields
        first = np.repeat(offsets((counts.astype(np.int64) * local.fields) ** 2)[:-1], counts)
        corner = first + row * (width + 1)
        rows = corner[:, None] + width[:, None] * fields
        return local.coarse_matrices[rows[..., None] + fields]

    @event("BDDCCoarseFactor")
    def _factorise_coarse(self, units: Floats, singular: bool) -> Verdict | None:
        """Choose `coarse` and factorise it. Returns its test's verdict, or None if it has none.

        The next level comes first, then our own direct method if it passes the test, and then
        PETSc's KSP. Inexact solvers and singular matrices cannot be tested.
        """
        local = self.schur.local
        if self._level and not singular and self._level.factorise():
            self.coarse = self._level
            return None
        self._level, symmetric = None, bool(local.symmetric.all())
        if not (singular or self._has_options) and self._condensed.factorise(symmetric):
            self.coarse = self._condensed
            verdict = verify_coarse(self.coarse.solve, self.primal, local, units)
            if verdict.stable and verdict.usable:
                return verdict
        self.coarse = self._assembled
        self.coarse.factorise(local.coarse_matrices, symmetric, singular)
        if singular or not self.coarse.is_direct:
            return None
        return verify_coarse(self.coarse.solve, self.primal, local, units)

    def _torn(self, primal: Floats, units: Floats) -> Mask:
        """The interface nodes at which the coarse function with these broken values jumps."""
        local, restriction = self.schur.local, self.schur.restriction
        broken = local.solve_dual(np.zeros_like(self.averaging.diagonal), primal, False)
        jump = broken - restriction.restrict(self.averaging.average(broken.copy()))
        jump, size = ((abs(x).reshape(-1, local.fields) / units).max(axis=1)
                      for x in (jump, broken))
        torn = ~(jump <= _TORN * local.comm.allreduce(size.max(initial=0), MPI.MAX))
        return np.bincount(restriction.numbers, torn, restriction.exchange.size) > 0

    @event("BDDCCoarseSolve")
    def _solve_coarse(self, broken: Floats, transpose: bool) -> Floats:
        return self.coarse.solve(broken, transpose)
