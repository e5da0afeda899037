"""Solves the Newton systems of a problem in time, with whatever the solver parameters name."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import petsctools
from petsc4py import PETSc

from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.common.memory import require_memory
from fd_bddc.common.petsc_failures import reason_name
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import LinearFailure
from fd_bddc.newton.in_time.direct import Direct
from fd_bddc.newton.in_time.model import LinearisationInTime
from fd_bddc.newton.in_time.numbers import Numbers
from fd_bddc.newton.in_time.preconditioner import Preconditioner, StateOperator
from fd_bddc.newton.in_time.system import System
from fd_bddc.newton.linear.defaults import Plan
from fd_bddc.newton.linear.solver import unwrapped
from fd_bddc.newton.models.interface import Rows, Slopes, Solved


class SolverInTime:
    """GMRES on the whole system. The options that begin with ``ksp_`` go to it."""

    def __init__(self, V: Space, given: Mapping[str, object], chooses_tolerance: bool) -> None:
        self._comm, self._chooses_tolerance = V.comm, chooses_tolerance
        plan = Plan.of(given, V, chooses_tolerance)
        self._is_direct = plan.parameters["pc_type"] in ("lu", "cholesky")
        if not (self._is_direct or plan.name == "bddc"):
            raise ValueError(f"solver_parameters name the preconditioner {plan.name}, which cannot "
                             "solve a problem in time. Leave out pc_type, or give \"lu\".")
        self._is_default = plan.is_default
        self._parameters = {
            "ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-10, "ksp_atol": 0,
            "ksp_gmres_restart": parameters.MOST_IN_TIME, "ksp_max_it": parameters.MOST_IN_TIME,
            "ksp_orthogonalization_cgs_refinement_type": "refine_ifneeded",
            **{key: value for key, value in given.items()
               if key.startswith("ksp_") and (key, value) != ("ksp_type", "preonly")}}
        self.release()

    def release(self) -> None:
        """Free the factors."""
        self._krylov: _Krylov | None = None
        self._operator: StateOperator | None = None
        self._numbers: Numbers | None = None

    def solve(self, linearisation: LinearisationInTime, rows: Rows, slopes: Slopes,
              rtol: float) -> Solved:
        while True:
            try:
                with unwrapped():
                    return self._solve(linearisation, rows, slopes, rtol)
            except ArithmeticError as error:
                self.release()
                # Newton's own matrix may be hard because it is not convex, which its caller mends.
                is_avoidable = bool(linearisation.plain)
                if is_avoidable or self._is_direct or not self._is_default:
                    raise LinearFailure(f"Newton's linear solve failed. {error}", self._name,
                                        is_avoidable or slopes.is_stiff) from None
                warnings.warn(f"The sweeps in time failed, so Newton goes on with MUMPS. {error}",
                              stacklevel=2)
                self._is_direct = True

    @property
    def _name(self) -> str:
        return "mumps" if self._is_direct else "sweeps"

    def _solve(self, linearisation: LinearisationInTime, rows: Rows, slopes: Slopes,
               rtol: float) -> Solved:
        krylov, model = self._krylov_for(linearisation, slopes), linearisation.model
        system, krylov.iterations = krylov.system, 0
        rtol = max(rtol, parameters.FINEST_TOLERANCE) if self._chooses_tolerance else krylov.rtol
        if not model.is_implicit:
            state, adjoint, _ = system.parts(krylov.solve(system.load(rows), rtol))
            return Solved(state, adjoint, krylov.iterations, self._name)
        rows = [*rows[:2], rows[2] if len(rows) > 2 else np.zeros(len(model.areas))]
        if rule := slopes.for_numbers or model.rule_of(slopes):
            self._numbers = self._numbers or Numbers(system, krylov.solve, rtol)
            x, control = self._numbers.solve(krylov.solve, rows, rule, rtol)
        else:
            control = system.control(x := krylov.solve(system.load(rows), rtol), rows[2])[0]
        state, adjoint, _ = system.parts(x)
        return Solved(state, adjoint, krylov.iterations, self._name, control)

    def _krylov_for(self, linearisation: LinearisationInTime, slopes: Slopes) -> "_Krylov":
        if self._krylov and self._krylov.system.slopes is slopes:
            return self._krylov
        if self._krylov:
            self._krylov.destroy()
        self._krylov = self._numbers = None
        system = System(linearisation, slopes)
        self._krylov = _Krylov(system, self._inverse(system), self._parameters)
        return self._krylov

    @event("TimeSetUp")
    def _inverse(self, system: System) -> Callable[[Floats, Floats], None]:
        linearisation, model = system.linearisation, system.model
        if self._is_direct:
            return Direct(system).apply
        if len({len(vectors) for vectors in linearisation.nullspace.unnoticed}) > 1:
            raise ArithmeticError("J depends on a part of the state that F leaves open.")
        check = partial(require_memory, self._comm, "The factors of the time steps")
        blocks = linearisation.blocks[0]
        if not (self._operator and all(block in blocks for block in self._operator.blocks)):
            self._operator = None
            self._operator = StateOperator(linearisation, check)
        is_cheap = linearisation.scales.natural_alpha > parameters.CHEAP * model.typical_alpha
        matches = self._operator.varies or is_cheap or anywhere(self._comm, system.slopes.stiffness)
        return Preconditioner(system, self._operator, matches, check).apply


class _Krylov:
    """A KSP for one system. Its residual has the system's weights."""

    def __init__(self, system: System, inverse: Callable[[Floats, Floats], None],
                 given: dict[str, object]) -> None:
        self.system, self.iterations, comm = system, 0, system.model.comm
        shell = _Shell(system, inverse)
        matrix = PETSc.Mat().createPython([(system.size, None)] * 2, shell, comm)
        matrix.setUp()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(matrix)
        self._options = petsctools.OptionsManager(given, None)
        self._options.set_from_options(self._ksp)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(shell)
        self.rtol: float = self._ksp.rtol

    @event("TimeSolve")
    def solve(self, load: Floats, rtol: float) -> Floats:
        result, comm = np.zeros_like(load), self.system.model.comm
        b, x = (PETSc.Vec().createWithArray(values, (len(load), None), comm=comm)
                for values in (self.system.weights * load, result))
        self._ksp.setTolerances(rtol=rtol)
        self._ksp.solve(b, x)
        b.destroy()
        x.destroy()
        self.iterations += self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise ArithmeticError(f"GMRES ended with {reason_name(reason)} after "
                                  f"{self._ksp.getIterationNumber()} iterations.")
        return result

    def destroy(self) -> None:
        self._ksp.destroy()


class _Shell:
    """The matrix and the preconditioner, as PETSc calls them."""

    def __init__(self, system: System, inverse: Callable[[Floats, Floats], None]) -> None:
        self._system, self._inverse = system, inverse

    @event("TimeMult")
    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        result = y.array_w
        self._system.multiply(x.array_r.copy(), result)
        result *= self._system.weights

    @event("TimePrecondition")
    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._inverse(x.array_r / self._system.weights, y.array_w)
