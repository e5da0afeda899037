"""A Krylov method of PETSc's on a Newton system in time."""

from collections.abc import Callable

import numpy as np
import petsctools
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats
from fd_bddc.common.events import event
from fd_bddc.common.petsc_failures import reason_name
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import Breakdown
from fd_bddc.newton.in_time.system import System

#: An operator on arrays. It reads its first argument, and writes the result into its second.
Map = Callable[[Floats, Floats], None]


class Krylov:
    """A KSP for one system. It scales the rows by the system's `weights`, to measure the
    residual."""

    def __init__(self, system: System, inverse: Map, given: dict[str, object]) -> None:
        """The preconditioner `inverse` may overwrite its load. `given` are the KSP's options."""
        self.system, self.iterations, comm = system, 0, system.model.comm

        @event("TimeMult")
        def multiply(x: Floats, y: Floats) -> None:
            system.multiply(x if x.flags.writeable else x.copy(), y)
            y *= system.weights

        @event("TimePrecondition")
        def precondition(x: Floats, y: Floats) -> None:
            inverse(x / system.weights, y)

        self._matrix = PETSc.Mat().createPython([(system.size, None)] * 2, _Shell(multiply), comm)
        self._matrix.setUp()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        self._options = petsctools.OptionsManager(given, None)
        self._options.set_from_options(self._ksp)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(_Shell(precondition))
        self.rtol: float = self._ksp.rtol
        self._atol, self._floor = self._ksp.atol, parameters.FINEST_TOLERANCE * system.has_kept

    @event("TimeSolve")
    def solve(self, load: Floats, rtol: float) -> Floats:
        result, comm = np.full(len(load), 0.0), self.system.model.comm
        b, x = (PETSc.Vec().createWithArray(values, (len(load), None), comm=comm)
                for values in (self.system.weights * load, result))
        self._ksp.setTolerances(rtol=rtol, atol=max(self._atol, self._floor * b.norm()))
        self._ksp.solve(b, x)
        b.destroy()
        x.destroy()
        self.iterations += self._ksp.getIterationNumber() + self._ksp.getInitialGuessKnoll()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise Breakdown(f"The Krylov method ended with {reason_name(reason)} after "
                            f"{self._ksp.getIterationNumber()} iterations.")
        return result

    def destroy(self) -> None:
        """Free the KSP now. On several ranks, PETSc would keep it until it next collects
        garbage."""
        self._ksp.destroy()
        self._matrix.destroy()


class _Shell:
    """The Python context of a matrix or a preconditioner. `GCR` calls `on_arrays` directly."""

    def __init__(self, function: Map) -> None:
        self._function = function

    def on_arrays(self, x: Floats, y: Floats, transpose: bool) -> None:
        self._function(x, y)

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._function(x.array_r, y.array_w)

    apply = mult
