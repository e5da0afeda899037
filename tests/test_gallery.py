"""Runs each script of the gallery, solves its problem directly, and checks what its page says."""

import runpy
from types import SimpleNamespace

import firedrake as fd
import matplotlib.pyplot as plt
import meshes
import numpy as np
import pytest
from checks import ROOT
from firedrake import assemble, ds, dx, grad, inner
from pytest import approx
from scipy.optimize import LinearConstraint, minimize
from scipy.sparse import csr_array

from fd_bddc import SemismoothNewton

GALLERY = ROOT / "examples" / "gallery"
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def script(request, tmp_path, monkeypatch):
    """The variables of the script that the test is named after, and its control's values."""
    name = request.node.name.removeprefix("test_")
    monkeypatch.chdir(tmp_path)
    found = SimpleNamespace(**runpy.run_path(str(GALLERY / f"{name}.py"), run_name="__main__"))
    plt.close("all")
    assert (tmp_path / f"{name}.png").exists()
    direct = SemismoothNewton(found.problem, {"pc_type": "lu"}).solve(found.solution)
    assert found.solution.objective == approx(direct.objective, rel=1e-8)
    found.state = found.solution.state
    if isinstance(control := found.solution.control, fd.Function):
        found.values, mesh = control.dat.data_ro, control.function_space().mesh()
        found.centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(
            fd.SpatialCoordinate(mesh)).dat.data_ro
    return found


def used_bddc(solution):
    return {step.linear_solver for step in solution.history} == {"bddc"}


def distance(exact, found):
    return fd.errornorm(exact, found) / fd.norm(exact)


def test_every_script_is_tested_and_shown():
    readme = (GALLERY / "README.md").read_text("utf-8")
    for path in GALLERY.glob("*.py"):
        assert f"test_{path.stem}" in globals()
        assert f"({path.name})" in readme and f"(images/{path.stem}.png)" in readme
        assert (GALLERY / "images" / f"{path.stem}.png").stat().st_size < 60_000


def test_learning(script):
    assert (script.error_before ** 0.5, script.error ** 0.5) == approx((0.37, 0.21), abs=0.01)
    assert used_bddc(script.solution)
    # The tape's last value is that of three new solves with the learnt weights.
    least = np.mean([script.find(*pair)[1] for pair in script.training])
    assert script.path[-1][2] == approx(least, rel=1e-6) and least < script.path[0][2] / 5


def test_the_strip_has_its_area_and_markers():
    mesh = meshes.strip(16, 3, [((1, 0.4), 0.25), ((2, 0.5), 0.25)])
    assert assemble(1 * dx(mesh)) == approx(3 - np.pi / 8, rel=2e-3)
    x = fd.SpatialCoordinate(mesh)
    for marker, length, middle in [
            (meshes.LEFT, 1, (0, 0.5)), (meshes.RIGHT, 1, (3, 0.5)), (meshes.BOTTOM, 3, (1.5, 0)),
            (meshes.TOP, 3, (1.5, 1)), (meshes.HOLE, np.pi, (1.5, 0.45))]:
        assert [assemble(f * ds(marker, domain=mesh)) / length for f in (1, *x)] == approx(
            [1, *middle], rel=5e-3)


def test_a_geometry_that_cannot_be_meshed_says_why(monkeypatch):
    with pytest.raises(RuntimeError, match="gmsh failed on .*nothing.geo"):
        meshes.from_geo("nothing.geo")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(RuntimeError, match="needs the program gmsh"):
        meshes.from_geo("board.geo")


def test_partial_observation(script):
    distances = np.hypot(*(script.centres[script.values != 0] - (-0.4, 0)).T)
    assert 0.3 < distances.min() and distances.max() < 0.55
    assert assemble(((script.state - script.target) ** 2 - 1e-3 * script.target ** 2)
                    * dx(meshes.INCLUSION)) < 0


def test_robin_control(script):
    x = script.centres[:, 0]
    assert (script.values[x > 0] < 0).all() and (script.values[x < -0.6] == 1).all()
    # What the pipe gives, the air takes.
    loss = 5 * (assemble(script.state * ds(meshes.OUTER)) - assemble(script.solution.control * dx))
    assert loss == approx(6 * assemble(1 * ds(meshes.HOLE, domain=script.mesh)), rel=1e-8)


def test_dirichlet_control(script):
    trace = fd.PointEvaluator(script.mesh, (1 - 1e-9) * script.centres).evaluate(script.state)
    assert abs(trace - script.values).mean() < 0.02 and abs(script.values).max() == 0.8
    assert abs(script.state.dat.data_ro).max() < 0.9


def test_convection(script):
    assert script.centres[script.values != 0, 0].max() < 4.2
    assert assemble(script.far * (script.state ** 2 - 0.05 * script.y ** 2) * dx) < 0


def test_semilinear(script):
    plateau = np.hypot(*script.centres.T) < 0.15
    assert script.values[plateau] == approx(25, rel=0.1)
    assert script.linear.control.dat.data_ro[plateau].max() < 1


def test_coefficient(script):
    assert fd.errornorm(script.truth, script.solution.control) < 0.45 * fd.norm(script.truth)
    assert assemble(script.solution.control * dx) == approx(assemble(script.truth * dx), rel=0.05)


def test_flow(script):
    assert script.before.dat.data_ro.min() < -0.015 and script.after.dat.data_ro.min() > -0.002
    acting = script.values.any(axis=1)
    assert 0 < acting.mean() < 0.25 and script.centres[acting, 0].max() < 3
    assert max(step.linear_iterations for step in script.solution.history) > 1


def test_elasticity(script):
    sideways, up = script.values[np.argsort(script.centres[:, 0])].T
    assert not sideways.any() and (np.diff(1 * (up > 0)) == 1).sum() == 3
    assert 100 * abs(script.state.dat.data_ro).max() < abs(script.y.dat.data_ro).max()


def test_circuit_board(script):
    """The state is affine in six numbers, so SciPy can solve the same problem."""
    def temperature(watts):
        for power, value in zip(script.powers, watts, strict=True):
            power.assign(value)
        fd.solve(script.F == 0, script.T, script.chassis)
        return script.T.dat.data_ro.copy()

    cold = temperature(np.zeros(6))
    rises = np.transpose([temperature(unit) - cold for unit in np.eye(6)])
    mass = assemble(fd.TrialFunction(script.V) * script.v * dx(script.CHIPS)).petscmat
    mass = csr_array(mass.getValuesCSR()[::-1], shape=mass.size)

    def misfit(watts):
        error = cold + rises @ watts - script.WANTED
        return error @ mass @ error / 2, rises.T @ (mass @ error)

    peer = minimize(misfit, np.zeros(6), jac=True, method="SLSQP", tol=1e-14,
                    bounds=[(0, script.RATING)] * 6, constraints=LinearConstraint(
                        np.vstack([np.ones(6), rises]), ub=[script.BUDGET, *(script.CAP - cold)]))
    assert script.watts == approx(peer.x, abs=1e-5)
    assert script.solution.objective == approx(peer.fun, rel=1e-7)
    assert script.state.dat.data_ro == approx(temperature(script.watts), abs=1e-6)
    assert sum(script.watts) == approx(script.BUDGET)
    assert script.state.dat.data_ro.max() == approx(script.CAP, abs=1e-6)
    assert script.solution.constraint_multipliers[0] > 0 and used_bddc(script.solution)


def test_gas_leak(script):
    script.q.assign(script.solution.control)
    fd.solve(script.F == 0, script.c, script.clean_air, solver_parameters={"snes_type": "ksponly"})
    assert distance(script.c, script.state) < 1e-7
    rates = assemble(script.q * fd.TestFunction(script.U) * dx).dat.data_ro
    for centre, rate in script.LEAKS.items():
        assert rates[np.hypot(*(script.centres - centre).T) < 8].sum() == approx(rate, rel=0.1)
    assert (script.values != 0).mean() < 0.005 and len(script.masts) == 47
    assert used_bddc(script.solution)


def test_aquifer(script):
    masses = assemble(script.v * dx).dat.data_ro

    def objective(values):
        script.m.dat.data[:] = values
        fd.solve(script.F == 0, script.head, script.river,
                 solver_parameters={"snes_type": "ksponly"})
        return assemble(script.J) + masses @ values ** 2 / (2 * script.LENGTH ** 2)

    least = objective(script.values)
    assert least == approx(script.solution.objective, rel=1e-7)
    assert script.state.dat.data_ro == approx(script.head.dat.data_ro, abs=1e-7)
    # At a minimum the objective rises as much in one direction as in the opposite one.
    up, down = (objective(script.values + step * script.truth.dat.data_ro) - least
                for step in (1e-4, -1e-4))
    assert 0 < up == approx(down, rel=0.01)
    assert distance(script.truth, script.solution.control) < 0.4 and len(script.boreholes) == 70
    assert used_bddc(script.solution)


def test_bracket(script):
    """Firedrake's own state and adjoint give the gradient in each pad's force."""
    for force, found in zip(script.forces, script.solution.control, strict=True):
        force.assign(found)
    fd.solve(script.F == 0, script.w, script.bolted, solver_parameters={"snes_type": "ksponly"})
    assert distance(script.w, script.state) < 1e-6
    p = fd.Function(script.V)
    fd.solve(fd.derivative(script.F, script.w) == fd.derivative(script.J, script.w), p,
             script.bolted)
    for force, pad in zip(script.newtons, script.PADS, strict=True):
        slope = np.array([assemble(script.mean(part, pad)) for part in p]) + script.ALPHA * force
        if force.any():
            assert slope / float(script.beta) == approx(-force / np.linalg.norm(force), abs=1e-4)
        else:
            assert np.linalg.norm(slope) < float(script.beta)
    assert script.newtons.all(axis=1).sum() == script.newtons.any(axis=1).sum() == 2
    assert 10 * fd.norm(script.state) < fd.norm(script.unaided) and used_bddc(script.solution)


def assert_backward_euler(script, state, residual, controls=(), bcs=None):
    """Firedrake's own steps give the solution's states. `residual` takes the state's rate."""
    before, tau = script.state[0], fd.Constant(script.solution.times[1])
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(residual((state - before) / tau), state, bcs),
        solver_parameters={"snes_rtol": 1e-10, "snes_atol": 0})
    state.assign(before)
    for n, found in enumerate(script.state[1:]):
        for control, values in controls:
            control.assign(values[n])
        solver.solve()
        assert distance(state, found) < 1e-6
        before.assign(state)


def test_mould(script):
    T, v = script.T, script.v

    def residual(rate):
        heat = sum(power / (2 * np.pi * 5e-3) * v * ds(bore)
                   for power, bore in zip(script.powers, script.BORES, strict=True))
        return ((script.CAPACITY * rate * v + script.CONDUCTIVITY * inner(grad(T), grad(v))) * dx
                + script.TRANSFER * (T - script.AIR) * v * ds(script.OUTSIDE) - heat)

    watts = np.array([np.asarray(power) for power in script.solution.control])
    # A bore is a polygon, and so a little shorter than its circle.
    shares = [assemble(1 * ds(bore, domain=script.mesh)) / (2 * np.pi * 5e-3)
              for bore in script.BORES]
    assert shares == approx([1] * 4, abs=0.01)
    assert_backward_euler(script, T, residual,
                          list(zip(script.powers, (watts.T / shares).T, strict=True)))
    assert watts.min() >= 0 and watts.max() == approx(script.RATING)
    times = script.solution.times
    assert max(script.hottest) == approx(script.CAP, abs=1e-5)
    assert script.hottest[np.searchsorted(times, script.RAMP)] == approx(script.CAP, abs=1e-3)
    assert script.cavity == approx(np.interp(times, [0, script.RAMP], [293, 433]), abs=4)


def test_front(script):
    c, u, v = script.c, script.u, script.v
    loss = u * c - script.RATE * c * (c - script.THRESHOLD) * (1 - c)
    assert_backward_euler(
        script, c,
        lambda rate: ((rate + loss) * v + script.DIFFUSIVITY * inner(grad(c), grad(v))) * dx,
        [(u, script.solution.control)])
    beyond = dx(script.PROTECTED, domain=script.mesh)
    dark, lit = (assemble(states[-1] * beyond) / assemble(1 * beyond)
                 for states in (script.dark, script.state))
    assert dark > 0.9 and lit < 0.05
    x = fd.SpatialCoordinate(script.mesh)[0]
    between_pillars = fd.conditional(abs(x - 4.5e-3) < 8e-4, 1, 0)
    for light in script.solution.control[6:12]:
        assert assemble(between_pillars * light * dx) > 2 / 3 * assemble(light * dx)


def test_puff(script):
    c, v, found = script.c, script.v, script.solution.control
    assert distance(found, script.state[0]) < 1e-12 and len(script.masts) == 12
    assert_backward_euler(
        script, c, lambda rate: ((rate + inner(grad(script.potential), grad(c))) * v
                                 + script.DIFFUSIVITY * inner(grad(c), grad(v))) * dx,
        bcs=script.clean_air)
    total = assemble(found * dx)
    assert script.HEIGHT * total == approx(script.MASS, rel=0.1)
    assert [assemble(x * found * dx) / total for x in fd.SpatialCoordinate(script.mesh)] == approx(
        script.CENTRE, abs=5)
    assert 0 <= script.values.min() and script.values.max() < script.truth.dat.data_ro.max()
