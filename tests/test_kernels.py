"""The boundary between Python and C++ refuses what the kernels could not survive."""

import resource
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import psutil
import pytest
from checks import assert_solves
from firedrake import dx, grad, inner
from scipy.linalg import cython_blas

from fd_bddc.subdomains.kernels import mesh_kernels
from fd_bddc.substructuring import kernels

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def local():
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    solver = assert_solves(inner(grad(u), grad(v)) * dx, v * dx, fd.DirichletBC(V, 0, 1))
    return solver.snes.ksp.pc.getPythonContext()._decomposed.local


def test_vectors_of_another_size_are_refused(local):
    interior, broken, primal, one = map(np.zeros, (
        local.shapes.interior_count, len(local.shapes.broken_nodes), local.primal_sizes.sum(), 1))
    calls = {"condense": (False, one, interior, interior, broken),
             "extend": (False, one, interior, broken),
             "apply_schur": (-1, False, broken, broken.copy()),
             "restrict_to_primal": (False, broken, primal),
             "solve_dual": (-1, False, broken, primal),
             "multiply_locally": (False, False, one, interior, interior, broken)}
    for name, arguments in calls.items():
        call = getattr(local.kernels, name)
        handle = local.matrices.handle if name == "multiply_locally" else local.handle
        call(handle, *arguments)
        for place, argument in enumerate(arguments):
            for change in (-1, 1) if isinstance(argument, np.ndarray) else ():
                wrong = list(arguments)
                wrong[place] = np.zeros(len(argument) + change)
                with pytest.raises(ValueError, match=f"kernel {name} .*size"):
                    call(handle, *wrong)
    with pytest.raises(ValueError, match="only <"):
        local.apply_schur(broken, False, only=local.shapes.count)


def test_types_are_checked_and_converted_only_without_loss(local):
    library = mesh_kernels(fd.COMM_SELF)
    cells, values, lowest = np.array([[0, 2], [2, 1]]), np.array([7, 5, 9]), np.zeros(2, np.int32)
    library.lowest_in_cells(cells, values, lowest)
    assert lowest.tolist() == [7, 5]
    frozen = lowest.copy()
    frozen.flags.writeable = False
    for arguments in [(cells, values), (cells.ravel(), values, lowest), (cells, values / 2, lowest),
                      (cells, values << 40, lowest), (cells, values, lowest.astype(np.int64)),
                      (cells, values, np.zeros(4, np.int32)[::2]), (cells, values, frozen),
                      (cells, values.tolist(), lowest), (cells, None, lowest)]:
        with pytest.raises(TypeError, match="kernel lowest_in_cells"):
            library.lowest_in_cells(*arguments)
    with pytest.raises(TypeError, match="declared as object.*CoarseFactors"):
        local.kernels.sweep_coarse(local.handle, True, False, np.zeros(1))
    with pytest.raises(TypeError, match="declared as number:int32"):
        library.connect_parts(cells, 3.5, lowest)


@pytest.mark.parametrize("index", [-1, 3])
def test_indices_are_checked(index):
    with pytest.raises(ValueError, match="within"):
        mesh_kernels(fd.COMM_SELF).lowest_in_cells(np.array([[0, index]]), np.zeros(3, int),
                                                   np.zeros(1, np.int32))


def test_a_failed_allocation_is_a_memory_error(local):
    """One cell with 40,000 nodes has a pattern of over 6 GB."""
    n, none = 40_000, np.zeros(0, int)
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (psutil.Process().memory_info().data + 2 ** 30, hard))
    try:
        with pytest.raises(MemoryError, match="kernel create_subdomains .*out of memory"):
            local.kernels.create_subdomains(
                np.arange(n)[None], none[None], np.zeros((n, 1)), np.zeros((n, 1), bool),
                np.zeros(n, bool), np.full(n, -1), np.array([0, 1]), np.zeros(1, np.int32), False,
                np.zeros((1, 1)))
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))


def test_a_blas_with_another_signature_is_refused(monkeypatch):
    single = SimpleNamespace(__pyx_capi__={"dgemm": cython_blas.__pyx_capi__["sgemm"]})
    monkeypatch.setattr(kernels, "cython_blas", single)
    with pytest.raises(RuntimeError, match="SciPy declares dgemm"):
        kernels.solver_kernels(fd.COMM_SELF)
