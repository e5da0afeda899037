"""Bad input and failed solves raise an error that names the cause, and lose nothing."""

import gc
import resource
import weakref

import firedrake as fd
import numpy as np
import psutil
import pytest
from checks import assert_close, cellwise
from firedrake import Constant, ConvergenceError, conditional, dS, ds, dx
from paper_problems import boundary, distributed

from fd_bddc import ControlProblem, SemismoothNewton

SMALL = {"fd_bddc_subdomain_size": 4}


@pytest.fixture
def V():
    return fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)


def spoilt(V, value):
    """A Function that is 1, but for one entry on the last rank."""
    f = fd.Function(V).assign(1)
    f.dat.data[:1] = value if V.comm.rank == V.comm.size - 1 else 1
    return f


def bad_data(V):
    x = fd.SpatialCoordinate(V.mesh())[0]
    other = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    nan = spoilt(V, np.nan)
    return [
        ({"alpha": 0}, "alpha = 0.*positive"), ({"alpha": Constant(-1) * 2}, "alpha = -2"),
        ({"alpha": np.inf}, "alpha = inf.*finite"), ({"alpha": "1"}, "alpha = '1'.*number"),
        ({"beta": -1}, "beta = -1"), ({"sigma": -1}, "sigma = -1"),
        ({"control_bounds": (1, -1)}, "control_bounds.*cross"),
        ({"control_bounds": (x, 0.9)}, "control_bounds.*cross"),
        ({"control_bounds": (np.inf, None)}, r"control_bounds\[0\] = inf"),
        ({"control_bounds": 3}, "control_bounds = 3.*pair"),
        ({"state_bounds": (1, 0), "gamma": 1}, "state_bounds.*cross"),
        ({"state_bounds": (None, 1)}, "state_bounds.*gamma"),
        ({"state_bounds": (None, 1), "gamma": -1}, "gamma = -1"),
        ({"kappa": 0}, "kappa = 0"), ({"kappa": spoilt(V, -0.01)}, "kappa takes the value -0.01"),
        ({"control_on": ds(9)}, r"control_on.*marker 9.*\[1, 2, 3, 4\]"),
        ({"control_on": dx(9)}, "control_on.*region marker 9"), ({"control_on": dS}, "control_on"),
        ({"control_on": dx(other.mesh())}, "control_on.*another mesh"),
        ({"bcs": fd.DirichletBC(V, 0, (1, 9))}, "bcs.*marker 9"), ({"bcs": 0}, "bcs holds 0"),
        ({"bcs": fd.DirichletBC(other, 0, 1)}, "bcs.*another space or mesh"),
        ({"bcs": fd.DirichletBC(V, np.nan, 1)}, "bcs take the value nan"),
        ({"target": fd.Function(other)}, "target.*another mesh"),
        ({"target": fd.SpatialCoordinate(V.mesh())}, "target.*scalar"),
        ({"target": fd.ln(x)}, "target.*finite"),
        ({"target": np.ones(9)}, r"target = an array of shape \(9,\) is not.*Function\(V, val"),
        ({"target": lambda x: x}, "target = a Python function is not.*SpatialCoordinate"),
        *(({name: value}, f"{name}.*nan") for value in (np.nan, nan)
          for name in ("target", "alpha", "beta", "gamma", "sigma", "kappa", "source")),
        ({"flux": nan * np.nan}, "flux.*nan"),
        ({"control_bounds": (None, nan)}, "control_bounds.*nan"),
        ({"state_bounds": (nan, None), "gamma": 1}, "state_bounds.*nan"),
    ]


@pytest.mark.quick
def test_bad_data(V):
    for data, words in bad_data(V):
        with pytest.raises(ValueError, match=words):
            ControlProblem(V, **{"target": 1, "alpha": 1} | data)


def test_unsupported_spaces(V):
    mesh = V.mesh()
    for space in (fd.FunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "DG", 1), V * V, mesh,
                  fd.VectorFunctionSpace(mesh, "CG", 1),
                  fd.FunctionSpace(fd.ExtrudedMesh(mesh, 1), "CG", 1),
                  fd.FunctionSpace(fd.UnitSquareMesh(2, 2, quadrilateral=True), "CG", 1)):
        with pytest.raises(ValueError, match='V = .*FunctionSpace.mesh, "CG", 1'):
            ControlProblem(space, target=1, alpha=1)


@pytest.mark.quick
def test_bad_options(V):
    problem = distributed(V.mesh())
    for parameters, words in [
        ({"fd_bddc_primal": "faces"}, "fd_bddc_primal = 'faces'.*corners, edges, moments"),
        ({"fd_bddc_subdomain_size": 0}, "fd_bddc_subdomain_size = 0"),
        ({"fd_bddc_subdomain_size": 2.5}, "fd_bddc_subdomain_size = 2.5"),
        ({"fd_bddc": {"subdomainsize": 4}}, "mean fd_bddc_subdomain_size"),
        ({"fd_bddc_ksp_rtoll": 1e-3}, "mean fd_bddc_ksp_rtol"),
        ({"fd_bddc_ksp_type": "gmers"}, "gmers"), ({"fd_bddc_coarse_pc_type": "ul"}, "'ul'"),
        ({"pc_type": "ul"}, "'ul'"), ({"snes_rtol": -1}, "snes_rtol = -1"),
        ({"snes_max_it": 1.5}, "snes_max_it = 1.5"), ({"snes_ksp_ew": "maybe"}, "snes_ksp_ew"),
        ({"snes_linesearch_type": "l3"}, "snes_linesearch_type = 'l3'"),
    ]:
        with pytest.raises(ValueError, match=words):
            SemismoothNewton(problem, SMALL | parameters).solve()
    with pytest.warns(UserWarning, match="mean snes_max_it"):
        SemismoothNewton(problem, {"snes_maxit": 3})
    with pytest.raises(ValueError, match="initial_guess"):
        SemismoothNewton(problem).solve(fd.Function(V))
    with pytest.raises(ValueError, match="fd_bddc_partition.*DG0"):
        SemismoothNewton(problem, appctx={"fd_bddc_partition": fd.Function(V)}).solve()


def test_data_spoilt_between_solves(V):
    alpha, kappa = Constant(1e-4), fd.Function(V).assign(1)
    solver = SemismoothNewton(distributed(V.mesh(), alpha, kappa=kappa), SMALL)
    first = solver.solve()
    for datum, good, words in (alpha, 1e-4, "alpha = -1"), (kappa, 1, "kappa takes the value -1"):
        datum.assign(-1)
        with pytest.raises(ValueError, match=words):
            solver.solve()
        datum.assign(good)
    assert_close(solver.solve().state, first.state, 1e-12)


def test_failed_solves_say_why(V):
    for parameters, words in [({"snes_max_it": 2}, "2 steps.*snes_max_it"),
                              ({"fd_bddc_ksp_max_it": 1}, "fd_bddc_ksp_max_it"),
                              ({"ksp_type": "gmres", "ksp_max_it": 1}, "DIVERGED_MAX_IT")]:
        solver = SemismoothNewton(distributed(V.mesh()), SMALL | parameters)
        for _ in range(2):
            with pytest.raises(ConvergenceError, match=words):
                solver.solve()
        assert np.isfinite(solver.last_iterate.objective)
    with pytest.raises(ConvergenceError, match="no solution.*Widen"):
        SemismoothNewton(ControlProblem(V, target=1, alpha=1, source=9, control_bounds=(-1, 1),
                                        control_on=ds)).solve()


@pytest.mark.parallel([1, 2])
def test_mumps_out_of_memory_says_so():
    problem, terabytes = distributed(fd.UnitSquareMesh(48, 48)), 10 ** 8  # per cent of workspace
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    # Without a limit, a system that overcommits would grant them.
    resource.setrlimit(resource.RLIMIT_DATA, (2 ** 36 if soft < 0 else soft, hard))
    try:
        with pytest.raises(ConvergenceError, match="out of memory.*mat_mumps_icntl_14 = 1000"):
            SemismoothNewton(problem, {"pc_type": "lu", "mat_mumps_icntl_14": terabytes}).solve()
        with pytest.raises(MemoryError, match="coarse problem.*fd_bddc_subdomain_size"):
            SemismoothNewton(problem, {"fd_bddc_subdomain_size": 2,
                                       "fd_bddc_coarse_mat_mumps_icntl_14": terabytes}).solve()
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))


@pytest.mark.parallel(2)
def test_every_rank_raises(V):
    test_bad_data(V)
    test_bad_options(V)
    test_data_spoilt_between_solves(V)
    test_failed_solves_say_why(V)


def test_interrupted_solve_loses_nothing(V, monkeypatch):
    from fd_bddc.substructuring.local_solvers import LocalSolvers

    x = fd.SpatialCoordinate(V.mesh())[0]
    bound = cellwise(V.mesh(), conditional(x < 0.5, 5, 30))
    target = fd.Function(V).interpolate(fd.sin(6 * x))
    before = bound.copy(deepcopy=True), target.copy(deepcopy=True)
    problem = ControlProblem(V, target=target, alpha=1e-4, control_bounds=(-bound, bound),
                             bcs=fd.DirichletBC(V, 0, 1))
    solver, expected = SemismoothNewton(problem, SMALL), SemismoothNewton(problem, SMALL).solve()

    def interrupt(*_):
        raise KeyboardInterrupt

    for name in ("factorise", "solve_dual"):
        steps = solver.steps()
        first = next(steps)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(LocalSolvers, name, interrupt)
            next(steps)
        assert_close(solver.last_iterate.state, first.state, 0)
        assert_close(solver.solve().state, expected.state, 1e-10)
    assert_close(bound, before[0], 0)
    assert_close(target, before[1], 0)


def test_dropped_solvers_leave_no_mesh_and_no_memory():
    meshes, sizes = [], []
    for number in range(100):
        mesh = fd.UnitSquareMesh(32, 32)
        problem = (distributed if number % 5 else boundary)(mesh, 1e-2, 0)
        SemismoothNewton(problem, {"fd_bddc_subdomain_size": 8}).solve()
        meshes.append(weakref.ref(mesh.topology))
        del mesh, problem
        if number % 20 == 19:
            gc.collect()
            fd.PETSc.garbage_cleanup()
            sizes.append(psutil.Process().memory_info().rss)
    assert not any(mesh() for mesh in meshes)
    # One solver's factors alone take 4 MB.
    assert sizes[-1] - sizes[1] < 60 * 0.5e6
