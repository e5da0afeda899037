"""Threads change no digit, leave other ranks their cores, and let Ctrl-C through."""

import os
import signal
import threading
import time

import firedrake as fd
import numpy as np
import pytest
from checks import BDDC, assert_close, cellwise, run_python
from linear_systems import fixed, grid, newton_system, space_of, unstructured
from meshes import plate
from paper_problems import distributed

from fd_bddc import SemismoothNewton
from fd_bddc.common import threads
from fd_bddc.substructuring.local_solvers import LocalSolvers


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: set(range(8)))
    monkeypatch.setattr(threads, "_quota", lambda: np.inf)
    monkeypatch.setattr("fd_bddc.subdomains.assembly._BATCH_BYTES", 1 << 14)


def channels(mesh):
    return cellwise(mesh, fd.conditional(fd.sin(40 * fd.SpatialCoordinate(mesh)[1]) > 0.8, 1e6, 1))


@pytest.mark.parametrize("problem", [
    lambda: distributed(plate(150)),
    lambda: distributed(grid([48, 48])),
    lambda: distributed(unstructured([10] * 3)),
    lambda: distributed(mesh := plate(40), kappa=channels(mesh)),
    lambda: distributed(plate(30), state_bounds=(None, 0.1), gamma=0)])
def test_newton_gives_the_same_digits_with_any_number(problem, eight_cores):
    one, *others = (SemismoothNewton(problem(), {"fd_bddc_threads": count,
                                                 "fd_bddc_subdomain_size": 5}).solve()
                    for count in (1, 3, "auto"))
    for other in others:
        assert other.history == one.history and other.objective == one.objective
        assert np.array_equal(other.control.dat.data_ro, one.control.dat.data_ro)


@pytest.mark.parametrize("options", [{}, {"fd_bddc_levels": 3}, {"fd_bddc_type": "bnn"}])
def test_so_does_a_users_own_form(options, eight_cores, capfd):
    found = []
    for count in 1, 5:
        a = newton_system(unstructured([30, 30]), fields=4)
        found.append(z := fd.Function(space_of(a)))
        fd.solve(a == fd.TestFunctions(space_of(a))[0] * fd.dx, z, fixed(a),
                 solver_parameters=BDDC | options | {"fd_bddc_threads": count, "ksp_view": None})
        assert f"threads: {count}," in capfd.readouterr().out
    assert all(map(np.array_equal, *(z.dat.data_ro for z in found)))


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("most", [None, 1, 64])
def test_ranks_share_the_cores_out(most, monkeypatch):
    monkeypatch.setattr(threads, "_quota", lambda: np.inf)
    size, rank = fd.COMM_WORLD.size, fd.COMM_WORLD.rank
    for cores, parent, expected in [(range(6), fd.COMM_WORLD, 6 // size),
                                    (range(6), fd.COMM_SELF, 6 // size),
                                    (range(4 * rank, 4 * rank + 4), fd.COMM_WORLD, 4),
                                    (range(1), fd.COMM_WORLD, 1)]:
        monkeypatch.setattr(threads, "_cores", lambda cores=cores: set(cores))
        comm = parent.Dup()
        assert threads.available(comm, most) == min(expected, most or expected)
        comm.Free()
    monkeypatch.setattr(threads, "_cores", lambda: set(range(64)))
    monkeypatch.setattr(threads, "_quota", lambda: 6.5)
    comm = fd.COMM_WORLD.Dup()
    assert threads.available(comm) == 6 // size
    comm.Free()


@pytest.mark.parametrize("value", [0, -2, 1.5, "all", None])
def test_a_bad_number_is_refused(value):
    with pytest.raises(ValueError, match=f"fd_bddc_threads = {value!r} .* or auto"):
        SemismoothNewton(distributed(grid([4, 4])), {"fd_bddc_threads": value})


def test_a_loop_uses_several_threads_and_stops_at_an_error():
    seen, together = [], threading.Barrier(3, timeout=60)

    def work(items):
        together.wait()
        for item in items:
            if item == 20:
                raise KeyboardInterrupt
            seen.append(item)
            time.sleep(0.001)

    with threads.using(3), pytest.raises(KeyboardInterrupt):
        threads.for_each(work, range(10_000))
    assert set(range(20)) <= set(seen) and len(set(seen)) == len(seen) < 5000


def test_ctrl_c_stops_a_solve_and_the_solver_goes_on(eight_cores, monkeypatch):
    problem, options = distributed(plate(60)), {"fd_bddc_subdomain_size": 5}
    solver, factorise = SemismoothNewton(problem, options), LocalSolvers.factorise

    def interrupted(*arguments):
        """The signal arrives while the threads factorise."""
        threading.Timer(1e-3, os.kill, (os.getpid(), signal.SIGINT)).start()
        for _ in range(100_000):
            factorise(*arguments)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LocalSolvers, "factorise", interrupted)
        solver.solve()
    signal.signal(signal.SIGINT, before)
    direct = SemismoothNewton(problem, {"pc_type": "lu"}).solve()
    assert_close(solver.solve().control, direct.control)


def test_a_forked_process_gets_threads_of_its_own():
    assert run_python("-c", """if True:
        import os
        from meshes import plate
        from paper_problems import distributed
        from fd_bddc import SemismoothNewton
        from fd_bddc.common import threads
        threads._cores = lambda: set(range(4))
        problem = distributed(plate(150))
        objective = SemismoothNewton(problem).solve().objective
        if not os.fork():
            os._exit(7 if SemismoothNewton(problem).solve().objective == objective else 1)
        print(os.waitstatus_to_exitcode(os.wait()[1]))""").strip() == "7"
