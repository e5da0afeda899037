"""Solves the Newton systems of a problem in time, with whatever the solver parameters name."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from petsc4py import PETSc

from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.common.memory import memory
from fd_bddc.common.petsc_failures import unwrapped
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import Breakdown, LinearFailure
from fd_bddc.newton.in_time.bddc import BDDCInTime, subdomains_of, suits
from fd_bddc.newton.in_time.direct import Direct, size_of_factors
from fd_bddc.newton.in_time.krylov import Krylov
from fd_bddc.newton.in_time.model import LinearisationInTime
from fd_bddc.newton.in_time.numbers import NumberSolver
from fd_bddc.newton.in_time.preconditioner import Preconditioner, StateOperator
from fd_bddc.newton.in_time.system import System
from fd_bddc.newton.linear.defaults import SolverChoice
from fd_bddc.newton.models.interface import Rows, Slopes, Solved
from fd_bddc.options import Options
from fd_bddc.spacetime.subdomains import Subdomains


class SolverInTime:
    """A Krylov method on the whole system. The options that begin with ``ksp_`` go to it.

    Its preconditioner is BDDC where that is expected to work well, and else the sweeps. If BDDC
    fails, the sweeps take over, and if they fail, MUMPS does.
    """

    def __init__(self, V: Space, given: Mapping[str, object], chooses_tolerance: bool) -> None:
        self._comm, self._chooses_tolerance = V.comm, chooses_tolerance
        choice = SolverChoice.of(given, V, chooses_tolerance)
        self._is_direct = choice.parameters["pc_type"] in ("lu", "cholesky")
        if not (self._is_direct or choice.name == "bddc"):
            raise ValueError(f"solver_parameters name the preconditioner {choice.name}, which "
                             "cannot solve a problem in time. Leave out pc_type, or give \"lu\".")
        self._is_default = choice.is_default
        self._parameters = {
            "ksp_pc_side": "right", "ksp_rtol": parameters.FIXED_TOLERANCE, "ksp_atol": 0,
            **{key: value for key, value in given.items()
               if key.startswith("ksp_") and (key, value) != ("ksp_type", "preonly")}}
        self._options, self._name = Options.parse(given), "sweeps"
        self._may_decompose = V.dim() >= parameters.LEAST_FOR_BDDC
        self._krylov: Krylov | None = None
        self._numbers: NumberSolver | None = None
        self.release()

    def release(self) -> None:
        """Free the factors."""
        self._forget_system()
        self._operator: StateOperator | None = None
        self._subdomains: Subdomains | None = None

    def solve(self, linearisation: LinearisationInTime, rows: Rows, slopes: Slopes,
              rtol: float) -> Solved:
        while True:
            try:
                with unwrapped():
                    return self._solve(linearisation, rows, slopes, rtol)
            except ArithmeticError as error:
                self.release()
                if self._name == "bddc":
                    self._may_decompose = False
                    continue
                # The exact Newton matrix may be hard because it is indefinite. The caller can then
                # go back to Gauss–Newton's.
                is_avoidable = bool(linearisation.plain) and not slopes.is_essential
                if (is_avoidable or self._is_direct or not self._is_default
                        or size_of_factors(linearisation.model) > memory(self._comm)):
                    raise LinearFailure(f"Newton's linear solve failed. {error}", self._name,
                                        is_avoidable or slopes.is_stiff) from None
                warnings.warn(f"The sweeps in time failed, so Newton goes on with MUMPS. {error}",
                              stacklevel=2)
                self._is_direct = True

    def _solve(self, linearisation: LinearisationInTime, rows: Rows, slopes: Slopes,
               rtol: float) -> Solved:
        krylov, model = self._krylov_for(linearisation, slopes), linearisation.model
        system, krylov.iterations = krylov.system, 0
        rtol = min(rtol, parameters.LOOSEST_IN_TIME)
        if system.has_kept:  # Their law amplifies the error, and no line search corrects that.
            rtol *= (model.typical_alpha / linearisation.scales.natural_alpha) ** 0.5
        rtol = max(rtol, parameters.FINEST_TOLERANCE) if self._chooses_tolerance else krylov.rtol
        if not model.is_implicit:
            state, adjoint, _ = system.parts(krylov.solve(system.load(rows), rtol))
            return Solved(state, adjoint, krylov.iterations, self._name)
        rows = [*rows[:2], rows[2] if len(rows) > 2 else np.zeros(len(model.areas))]
        if rule := slopes.for_numbers or model.rule_of(slopes):
            self._numbers = self._numbers or NumberSolver(system, krylov.solve, rtol)
            x, control = self._numbers.solve(krylov.solve, rows, rule, rtol)
        else:
            control = system.control(x := krylov.solve(system.load(rows), rtol), rows[2])[0]
        state, adjoint, _ = system.parts(x)
        return Solved(state, adjoint, krylov.iterations, self._name, control)

    def _krylov_for(self, linearisation: LinearisationInTime, slopes: Slopes) -> Krylov:
        """The KSP for a Newton system. The last one is reused if it has the same slopes."""
        if self._krylov and self._krylov.system.slopes is slopes:
            return self._krylov
        self._forget_system()
        system = System(linearisation, slopes)
        inverse = self._inverse(system)
        self._krylov = Krylov(system, inverse, self._krylov_options(system) | self._parameters)
        return self._krylov

    def _krylov_options(self, system: System) -> dict[str, object]:
        if self._name == "bddc":  # Its coarse solve iterates, so the method must be flexible.
            return {"ksp_type": "python", "ksp_python_type": "fd_bddc.substructuring.gcr.GCR",
                    "ksp_max_it": parameters.MOST_WITH_BDDC}
        fit = parameters.KRYLOV_MEMORY * memory(self._comm) / system.model.total(8 * system.size)
        # Start from the preconditioned load (ksp_knoll), so that all iterates meet the state
        # equation. A stiff bound would amplify that equation's residual until GMRES stalls. This
        # start also meets the rows of the kept controls, which may dwarf the others. So with such
        # controls, the tolerance is relative to the residual that the start leaves.
        return {"ksp_type": "gmres", "ksp_knoll": not self._is_direct, "ksp_divtol": -3,
                "ksp_converged_use_min_initial_residual_norm": system.has_kept,
                "ksp_max_it": parameters.MOST_IN_TIME,
                "ksp_gmres_restart": min(max(int(fit), 2), parameters.MOST_IN_TIME),
                "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded"}

    def _forget_system(self) -> None:
        if self._krylov:
            self._krylov.destroy()
        self._krylov = self._numbers = None
        PETSc.garbage_cleanup(self._comm)

    @event("TimeSetUp")
    def _inverse(self, system: System) -> Callable[[Floats, Floats], None]:
        """Choose and set up the preconditioner for a system, and note its name for the history."""
        linearisation, model = system.linearisation, system.model
        self._name = "mumps" if self._is_direct else "sweeps"
        if self._is_direct:
            return Direct(system).apply
        if len({len(vectors) for vectors in linearisation.nullspace.unnoticed}) > 1:
            raise Breakdown("J depends on a part of the state that F leaves open.")
        blocks = linearisation.blocks[0]
        if not (self._operator and all(block in blocks for block in self._operator.blocks)):
            self._operator = None
            self._operator = StateOperator(linearisation)
        scales = linearisation.scales
        matches = (scales.natural_alpha > parameters.CHEAP * model.typical_alpha
                   or anywhere(self._comm, system.slopes.stiffness))
        if self._may_decompose and suits(model, self._operator):
            self._name = "bddc"
            self._subdomains = subdomains = self._subdomains or subdomains_of(
                model, self._operator, self._options)
            if (bddc := BDDCInTime(system, subdomains)).serves:
                gain = scales.gains[0, 0] * model.volume / model.steps / subdomains.capacity
                bddc.set_up(gain if matches else None)
                return bddc.apply
            self._name = "sweeps"
        # A nonlinear equation needs new factors for each step anyway, so matching costs no more.
        costs_nothing = self._operator.varies and not model.has_affine_equation
        return Preconditioner(system, self._operator, matches or costs_nothing).apply
