"""The whole Newton system in time, in a coarse basis. Every rank solves all of it."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import linalg

from fd_bddc.common.arrays import Floats, Indices, block_entries
from fd_bddc.common.events import event
from fd_bddc.spacetime.matrices import from_rows
from fd_bddc.spacetime.sweeps import StepMatrices, Sweeps, feedback

# The coarse solve only preconditions, so it is loose, and may end unfinished.
_TOLERANCE, _MOST_ITERATIONS = 1e-2, 50


class CoarseSpace:
    """Assembles coarse matrices from a dense one for each subdomain."""

    def __init__(self, comm: MPI.Comm, numbers: Indices, sizes: Indices, count: int) -> None:
        """`numbers` lists the coarse unknowns of the rank's subdomains, and `sizes` counts them."""
        self._comm, self.numbers, self.count = comm, numbers, count
        rows, columns = block_entries(numbers.astype(np.int64), sizes)
        keys = rows * count + columns
        pattern = np.unique(np.concatenate(comm.allgather(np.unique(keys))))
        self._sum = _summation(np.searchsorted(pattern, keys), len(pattern))
        self._sum_loads = _summation(numbers, count)
        self._pattern = pattern % count, np.searchsorted(pattern, count * np.arange(count + 1))

    def matrices(self, entries: Floats) -> list[sparse.csr_array]:
        """A coarse matrix for each column of `entries`. Collective.

        A column holds the dense matrices of the rank's subdomains in turn.
        """
        return [sparse.csr_array((values, *self._pattern), (self.count, self.count))
                for values in self._total(self._sum @ entries)]

    def loads(self, broken: Floats) -> Floats:
        """The coarse loads, with a row for each column of `broken`. Collective.

        A column holds the loads of the rank's subdomains in turn.
        """
        return self._total(self._sum_loads @ broken)

    def _total(self, columns: Floats) -> Floats:
        rows = np.ascontiguousarray(columns.T)
        self._comm.Allreduce(MPI.IN_PLACE, rows)
        return rows


class CoarseSystem:
    """L y + 𝒜ᵀ p = f and 𝒜 y − N p = h, where 𝒜 has K on its diagonal and −M below it.

    The `Sweeps` solve the second equation exactly, so GMRES iterates on the first alone.
    """

    def __init__(self, K: sparse.csr_array, M: sparse.csr_array, L: list[sparse.csr_array],
                 N: list[sparse.csr_array], least: float | None) -> None:
        """`L` and `N` have a matrix for each step.

        If `least` is None, the sweeps have P = 0. Otherwise P is the `feedback` that matches L and
        N, where the least gain of a step is `least` times M.
        """
        self._K, self._M, self._L, self._N = K, M, L, N
        self._weights, step = 1 / np.sqrt(M.diagonal()), StepMatrices(_serial(K), _serial(M))
        self._P, steps = np.zeros((len(L), K.shape[0])), [step] * len(L)
        for n in range(len(L)) if least is not None else ():
            self._P[n] = feedback(L[n].diagonal(), N[n].diagonal(), least * M.diagonal())
            steps[n] = StepMatrices(_serial(K + N[n] * self._P[n]), step.before)
        self._sweeps = Sweeps(steps)

    @event("TimeCoarseSolve")
    def solve(self, f: Floats, h: Floats) -> tuple[Floats, Floats]:
        """y and p, to a loose tolerance. All have a row for each step."""
        def first_row(y: Floats, p: Floats) -> Floats:
            row = _products(self._L, y) + p @ self._K
            row[:-1] -= p[1:] @ self._M
            return row

        def weighed(load: Floats) -> Floats:
            load = load.reshape(f.shape) / self._weights
            return (self._weights * first_row(*self._swept(load, 0 * h))).ravel()

        residual = self._weights * (f - first_row(*self._swept(f, h)))
        more, _ = linalg.gmres(
            linalg.LinearOperator((f.size, f.size), weighed, dtype=float), residual.ravel(),
            rtol=_TOLERANCE, restart=_MOST_ITERATIONS, maxiter=1)
        return self._swept(f + more.reshape(f.shape) / self._weights, h)

    def _swept(self, f: Floats, h: Floats) -> tuple[Floats, Floats]:
        """y and p from one sweep backward and one forward."""
        g, y = np.empty((2, *f.shape))
        self._sweeps.backward(f - self._P * h, g)
        self._sweeps.forward(h + _products(self._N, g), y)
        return y, g - self._P * y


def _products(matrices: list[sparse.csr_array], rows: Floats) -> Floats:
    """Each step's matrix times that step's row."""
    return np.array([matrix @ row for matrix, row in zip(matrices, rows, strict=True)])


def _serial(matrix: sparse.csr_array) -> PETSc.Mat:
    return from_rows(MPI.COMM_SELF, matrix, matrix.shape[1])


def _summation(targets: Indices, count: int) -> sparse.csr_array:
    """The matrix that adds entry i of a vector to entry ``targets[i]`` of one with `count`."""
    return sparse.csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))),
                            (count, len(targets)))
