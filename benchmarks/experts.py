"""What an expert would write for a linear state equation, with PETSc and NumPy alone. Serial.

The state operator is assembled once and gets one solver. All else is done on arrays. A method
keeps its iterate, so that a solve with another β starts from the last solution.
"""

from collections.abc import Callable, Iterator
from functools import partial
from math import sqrt

import numpy as np
from firedrake import ConvergenceError
from scipy.linalg.blas import daxpy

from benchmarks import inverses
from benchmarks.discrete import Coupling, Discrete, Vector, discretise
from benchmarks.inverses import Inverse
from benchmarks.problems import Outcome, Problem

MOST_STEPS, MOST_ITERATIONS = 50, 100
#: Newton's tolerance, unless another is given.
RTOL = 1e-8


def linear_goal(residual: float, rtol: float) -> float:
    """The residual at which a linear solve ends, given Newton's present one and its tolerance.

    It tightens as Newton converges, but never goes far below what is asked of Newton.
    """
    return max(min(0.1, residual) * residual, rtol / 2)


class ReducedCG:
    """Newton's method on the state alone, with CG for its steps. It needs an exact inverse.

    A guess z of the state gives an adjoint, a control, and the state y of that control. Newton
    solves y − z = 0. The Jacobian is a compact change of the identity, and symmetric in the inner
    product of M, so CG needs no preconditioner.
    """

    def __init__(self, discrete: Discrete, inverse: Inverse) -> None:
        self._discrete, self._inverse = discrete, inverse
        self._z, self._q = np.zeros_like(discrete.load), discrete.means @ inverse(discrete.load)

    def solve(self, rtol: float) -> Outcome:
        d, iterations = self._discrete, 0
        size, u = sqrt(2 * d.constant), d.control(self._q)
        for step in range(MOST_STEPS):
            y = self._inverse(d.source(u))
            r = y - self._z
            gradient = d.M @ r
            residual = sqrt(r @ gradient) / size
            if residual <= rtol:
                return Outcome(d.objective(y, u), step, iterations, partial(d.as_function, u))
            dz, dp, count = self._cg(d.coupling(u), r, size * linear_goal(residual, rtol))
            length, self._q, u = d.advance(self._q, u, d.means @ dp, -gradient @ dz,
                                           dz @ (d.M @ dz))
            self._z += length * dz
            iterations += count
        raise ConvergenceError(f"Newton did not converge in {MOST_STEPS} steps")

    def _cg(self, coupling: Coupling, r: Vector, goal: float) -> tuple[Vector, Vector, int]:
        """The steps of z and of the adjoint, and the iterations. Overwrites r."""
        M, inverse = self._discrete.M, self._inverse
        dz, dp, direction = np.zeros_like(r), np.zeros_like(r), r.copy()
        square = r @ (M @ r)
        count = 0
        while square > goal ** 2 and count < MOST_ITERATIONS:
            weighted = M @ direction
            adjoint = inverse(weighted)
            image = inverse(coupling(adjoint))
            image += direction
            length = square / (weighted @ image)
            dz += length * direction
            dp -= length * adjoint
            r -= length * image
            previous, square = square, r @ (M @ r)
            direction *= square / previous
            direction += r
            count += 1
        return dz, dp, count


class BlockGMRES:
    """Newton's method on the state and the adjoint, with GMRES for its steps.

    The preconditioner is the block triangle without the adjoint equation's mass matrix, and takes
    one multigrid cycle for each A. The adjoint is divided by √α, which balances the two rows.
    """

    def __init__(self, discrete: Discrete, inverse: Inverse) -> None:
        self._discrete, self._inverse, self._root = discrete, inverse, sqrt(discrete.alpha)
        self._masses = discrete.M.diagonal() / self._root
        self._x, self._q = np.zeros((2, len(discrete.load))), np.zeros_like(discrete.volumes)
        self._size = 0.0

    def solve(self, rtol: float) -> Outcome:
        d, inverse, (y, p), iterations = self._discrete, self._inverse, self._x, 0
        u = d.control(self._q)
        for step in range(MOST_STEPS):
            coupling, defect = d.coupling(u, self._root), d.source(u) - inverse.forward(y)
            b = self._precondition(coupling, defect,
                                   d.load / self._root - self._masses * y - inverse.forward(p))
            cold, norm = not self._size, np.linalg.norm(b)
            self._size = self._size or norm
            if (residual := norm / self._size) <= rtol:
                # The Lagrangian's error is of second order, unlike that of the objective at y.
                objective = d.objective(y, u) - self._root * float(p @ defect)
                return Outcome(objective, step, iterations, partial(d.as_function, u))
            dx, count = self._gmres(coupling, b, self._size * linear_goal(residual, rtol))
            dp = self._root * dx[1]
            # The dual function is defined only once the adjoint equation holds.
            slope = 0 if cold else dp @ defect
            length, self._q, u = d.advance(self._q, u, d.means @ dp, slope,
                                           -dp @ inverse.forward(dx[0]))
            self._x += length * dx
            iterations += count
        raise ConvergenceError(f"Newton did not converge in {MOST_STEPS} steps")

    def _precondition(self, coupling: Coupling, state_row: Vector, adjoint_row: Vector) -> Vector:
        x = np.empty_like(self._x)
        self._inverse(adjoint_row, x[1])
        self._inverse(state_row + coupling(x[1]), x[0])
        return x

    def _multiply(self, coupling: Coupling, x: Vector) -> Vector:
        """The preconditioned Jacobian, times x. Both factors share one product with `coupling`."""
        inverse, image = self._inverse, np.empty_like(x)
        row = inverse.forward(x[1])
        row += self._masses * x[0]
        inverse(row, image[1])
        inverse.forward(x[0], row)
        row += coupling(image[1] - x[1])
        inverse(row, image[0])
        return image

    def _gmres(self, coupling: Coupling, b: Vector, goal: float) -> tuple[Vector, int]:
        """The step and the iterations. Overwrites b."""
        norm = np.linalg.norm(b)
        b /= norm
        basis, hessenberg = [b], np.zeros((MOST_ITERATIONS + 1, MOST_ITERATIONS))
        for count in range(1, MOST_ITERATIONS + 1):
            new = self._multiply(coupling, basis[-1])
            for row, old in enumerate(basis):
                hessenberg[row, count - 1] = product = np.vdot(old, new)
                daxpy(old.ravel(), new.ravel(), a=-product)
            hessenberg[count, count - 1] = length = np.linalg.norm(new)
            matrix, first = hessenberg[:count + 1, :count], norm * np.eye(count + 1)[0]
            weights = np.linalg.lstsq(matrix, first)[0]
            if np.linalg.norm(matrix @ weights - first) <= goal:
                break
            new /= length
            basis.append(new)
        b *= weights[0]
        for weight, old in zip(weights[1:], basis[1:], strict=False):
            daxpy(old.ravel(), b.ravel(), a=weight)
        return b, count


METHODS: dict[str, tuple[type[ReducedCG | BlockGMRES], Callable[[Discrete], Inverse]]] = {
    "cholmod": (ReducedCG, inverses.cholmod),
    "boomeramg": (BlockGMRES, inverses.boomeramg),
    "block-multigrid": (BlockGMRES, inverses.v_cycle),
}


def solve(peer: str, problems: list[Problem], rtol: float | None = None) -> Iterator[Outcome]:
    """Solve the problems in turn. They may differ in β only."""
    discrete, (method, invert) = discretise(problems[0]), METHODS[peer]
    newton = method(discrete, invert(discrete))
    for problem in problems:
        discrete.beta = problem.beta
        yield newton.solve(rtol or RTOL)
