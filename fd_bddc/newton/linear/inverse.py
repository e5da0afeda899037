"""A KSP that is set up, as operations on a rank's part of a vector."""

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats


class Diverged(Exception):
    """The KSP has failed. Its converged reason tells why."""


class Inverse:
    """Solves and products with a KSP's matrix, on arrays. It counts the iterations of all
    solves."""

    def __init__(self, ksp: PETSc.KSP, x: PETSc.Vec, chooses_tolerance: bool,
                 is_bddc: bool) -> None:
        """`x` receives each solution. Unless Newton `chooses_tolerance`, each `rtol` is ignored."""
        self._ksp, self._x, self._chooses_tolerance = ksp, x, chooses_tolerance
        #: Whether it is the default solver, whose rough solves and single applications are cheap.
        self.is_bddc = is_bddc
        # The KSP that iterates is this one, or one inside its Python preconditioner.
        inner = ksp.getType() == "preonly" and ksp.pc.getType() == "python"
        self._context = ksp.pc.getPythonContext() if inner else None
        self.iterations = 0

    def solve(self, load: Floats, rtol: float) -> None:
        """Solve into x, without checking that the KSP has converged."""
        krylov = getattr(self._context, "ksp", None) or self._ksp
        if self._chooses_tolerance:
            krylov.setTolerances(rtol=rtol)
        b = self._wrapped(load)
        self._ksp.solve(b, self._x)
        b.destroy()
        self.iterations += getattr(self._context, "iterations", krylov.getIterationNumber())

    def checked(self, load: Floats, rtol: float) -> Floats:
        """The solution in a new array. Raises `Diverged` if the KSP fails."""
        self.solve(load, rtol)
        if self._ksp.getConvergedReason() < 0:
            raise Diverged
        return self._x.array_r.copy()

    def each(self, loads: Floats, rtol: float) -> Floats:
        """The `checked` solution for each row of `loads`."""
        return np.array([self.checked(load, rtol) for load in loads])

    def at_once(self, loads: Floats) -> Floats:
        """One application of the preconditioner to all rows of `loads`, counted as one
        iteration."""
        solutions = np.empty_like(loads)
        B, X = (PETSc.Mat().createDense((self._x.sizes, (None, len(loads))), array=array.ravel(),
                                        comm=self._x.comm) for array in (loads, solutions))
        self._ksp.pc.matApply(B, X)
        B.destroy()
        X.destroy()
        self.iterations += 1
        return solutions

    def multiply(self, vector: Floats) -> Floats:
        """The matrix times a vector."""
        x, y = self._wrapped(vector), self._wrapped(product := np.empty_like(vector))
        self._ksp.getOperators()[0].mult(x, y)
        x.destroy()
        y.destroy()
        return product

    def _wrapped(self, array: Floats) -> PETSc.Vec:
        x = self._x
        return PETSc.Vec().createWithArray(array, x.sizes, x.getBlockSize(), x.comm)
