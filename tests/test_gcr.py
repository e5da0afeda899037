"""Newton's Krylov method against dense algebra."""

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from petsc4py import PETSc

from fd_bddc.substructuring.krylov import KrylovSolver

pytestmark = pytest.mark.quick


def solve(K, P, load, transpose=False, **tolerances):
    """The solution, and the KSP."""
    options = PETSc.Options("test_gcr_")
    options["ksp_type"], options["ksp_python_type"] = "python", "fd_bddc.substructuring.gcr.GCR"
    solver = KrylovSolver(MPI.COMM_SELF, len(load), options.prefix)
    del options["ksp_type"], options["ksp_python_type"]
    solver.ksp.setTolerances(**tolerances)

    def operator(matrix):
        return lambda x, y, transpose, _: np.dot(matrix.T if transpose else matrix, x, out=y)

    solver.solve(operator(K), operator(P), np.ones(1), load.copy(), x := np.empty_like(load),
                 transpose)
    return x, solver.ksp


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("error", [1e-9, 0.01, 0.5])
def test_it_solves_to_the_true_residual_that_it_reports(seed, error):
    random, n, transpose = np.random.default_rng(seed), 40, bool(seed % 2)
    K, load = random.normal(size=(n, n)), random.normal(size=n)
    P = np.linalg.inv(K + error * random.normal(size=(n, n)) / np.sqrt(n))
    x, ksp = solve(K, P, load, transpose, rtol=1e-10)
    residual = np.linalg.norm(load - (K.T if transpose else K) @ x)
    assert ksp.reason > 0 and ksp.its <= n and residual <= 1.1e-10 * np.linalg.norm(load)
    assert residual == pytest.approx(ksp.norm, abs=1e-11)


@pytest.mark.parametrize("steps", [1, 3, 9])
def test_its_iterates_have_the_least_residual_in_the_krylov_space(steps):
    random = np.random.default_rng(steps)
    K, load = np.eye(30) + random.normal(size=(30, 30)) / 4, random.normal(size=30)
    powers = [np.linalg.matrix_power(K, j) @ load for j in range(steps)]
    basis = np.linalg.qr(np.transpose(powers)).Q
    x, ksp = solve(K, np.eye(30), load, max_it=steps)
    assert ksp.reason == ksp.ConvergedReason.DIVERGED_MAX_IT
    assert_allclose(x, basis @ np.linalg.lstsq(K @ basis, load)[0], atol=1e-8)


def test_it_survives_complete_stagnation():
    shift = np.roll(np.eye(12), 1, axis=0)
    x, ksp = solve(shift, np.eye(12), np.eye(12)[0])
    assert ksp.its == 12
    assert_allclose(x, np.eye(12)[-1], atol=1e-14)


def test_a_zero_load_needs_no_iteration_and_a_breakdown_is_told():
    x, ksp = solve(np.eye(3), np.eye(3), np.zeros(3))
    assert ksp.reason > 0 and ksp.its == 0 and not x.any()
    for K in np.zeros((3, 3)), np.full((3, 3), np.nan):
        assert solve(K, np.eye(3), np.ones(3))[1].reason < 0
