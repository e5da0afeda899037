"""The Krylov method of Newton's systems, as a Python KSP inside a `KrylovSolver`.

It finds the iterates of flexible GMRES, but preconditions the residual itself, as the method of
generalised conjugate residuals does. With a good preconditioner each new image is then nearly
orthogonal to the earlier ones, so one pass of Gram–Schmidt is enough. Threads share that pass.
Where the residual stagnates, the last image takes its place, after Jiránek and Rozložník (2010).
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc
from scipy.linalg import solve_triangular

from fd_bddc.common.arrays import Floats
from fd_bddc.substructuring.kernels import solver_kernels

# Vectors are allocated so many at a time.
_CHUNK = 4
# If the first `_CHUNK` iterations have lowered the residual by this factor, a restart costs less
# than keeping their vectors.
_FAST = 1e-2
# An iteration that leaves more than this share of the residual has stagnated.
_STAGNANT = 0.9
# An image that loses more than this factor in Gram–Schmidt takes a second pass.
_CANCELLED = 1e-2


class _Vectors:
    """Space for any number of vectors. It is kept, since fresh memory is slow."""

    def __init__(self, size: int) -> None:
        self._size, self._chunks = size, list[Floats]()

    def __getitem__(self, index: int) -> Floats:
        if index == _CHUNK * len(self._chunks):
            self._chunks.append(np.empty((_CHUNK, self._size)))
        return self._chunks[index // _CHUNK][index % _CHUNK]

    def first(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """The first `count` vectors in chunks, each as a slice of their numbers and a matrix.

        There is always a chunk, which is empty if `count` is zero.
        """
        for start in range(0, count or 1, _CHUNK):
            yield slice(start, start + _CHUNK), self._chunks[start // _CHUNK][:count - start]


class GCR:
    """The Python context of the KSP. It minimises the true residual, from a first guess of zero."""

    def create(self, ksp: PETSc.KSP) -> None:
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def setUp(self, ksp: PETSc.KSP) -> None:
        self._comm = ksp.comm.tompi4py()
        self._kernels = solver_kernels(self._comm)
        size = ksp.getOperators()[0].getLocalSize()[0]
        self._directions, self._images = _Vectors(size), _Vectors(size)
        self._residual = np.empty(size)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool = False) -> None:
        np.copyto(self._residual, b.array_r)
        ksp.its = 0
        self._record(ksp, self._comm.allreduce(
            self._kernels.weighted_square(self._residual, np.ones(1))))
        while not ksp.reason:
            self._cycle(ksp, x.array, transpose)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(ksp, b, x, transpose=True)

    def _cycle(self, ksp: PETSc.KSP, x: Floats, transpose: bool) -> None:
        """Iterate until the solve ends or restarts, and add the correction to x."""
        operator, preconditioner = (part.getPythonContext()
                                    for part in (ksp.getOperators()[0], ksp.pc))
        r, source, first_norm = self._residual, self._residual, ksp.norm
        # K directions = images U, where U is unit upper triangular and the images are orthogonal.
        columns, squares, lengths = list[Floats](), list[float](), list[float]()
        while not (ksp.reason or len(lengths) == _CHUNK and ksp.norm < _FAST * first_norm):
            direction, image = self._directions[len(lengths)], self._images[len(lengths)]
            preconditioner.on_arrays(source, direction, transpose)
            operator.on_arrays(direction, image, transpose)
            column, square, product = self._orthogonalise(image, np.array(squares))
            if not square > 0:
                ksp.reason = ksp.ConvergedReason.DIVERGED_BREAKDOWN
                break
            columns.append(column)
            squares.append(square)
            lengths.append(product / square)
            ksp.its, before = ksp.its + 1, ksp.norm
            self._record(ksp, self._comm.allreduce(
                self._kernels.add_combination(-np.array(lengths[-1:]), image[None], r, r)[0]))
            source = r if ksp.norm < _STAGNANT * before else image
        U = np.eye(len(lengths))
        for j, column in enumerate(columns):
            U[:j, j] = column
        weights = solve_triangular(U, lengths, check_finite=False)
        for numbers, directions in self._directions.first(len(weights)):
            self._kernels.add_combination(weights[numbers], directions, x, x)

    def _orthogonalise(self, image: Floats, squares: Floats) -> tuple[Floats, float, float]:
        """Make a new image orthogonal to the earlier ones, whose squared norms are `squares`.

        Returns the multiples of them that were taken out, and the inner products of what is left
        with itself and with the residual.
        """
        earlier, column = list(self._images.first(len(squares))), np.zeros(len(squares))
        for _ in range(2):
            weights = self._comm.allreduce(np.concatenate(
                [self._kernels.inner_products(images, image) for _, images in earlier])) / squares
            for numbers, images in earlier:
                sums = self._kernels.add_combination(-weights[numbers], images, image,
                                                     self._residual)
            column += weights
            square, product = self._comm.allreduce(sums)
            if not square < _CANCELLED ** 2 * (weights ** 2 @ squares):
                break
        return column, square, product

    @staticmethod
    def _record(ksp: PETSc.KSP, square: float) -> None:
        """Give the KSP the squared norm of the residual, and let it test for convergence."""
        if not np.isfinite(square):  # PETSc would raise an error of its own.
            ksp.reason = ksp.ConvergedReason.DIVERGED_NANORINF
            return
        ksp.norm = np.sqrt(square)
        ksp.monitor(ksp.its, ksp.norm)
        ksp.reason = ksp.callConvergenceTest(ksp.its, ksp.norm) or (
            ksp.ConvergedReason.DIVERGED_MAX_IT if ksp.its >= ksp.max_it else 0)
