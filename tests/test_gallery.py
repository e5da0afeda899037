"""Runs each script of the gallery, solves its problem directly, and checks what its page says."""

import runpy
from types import SimpleNamespace

import firedrake as fd
import matplotlib.pyplot as plt
import meshes
import numpy as np
import pytest
from checks import ROOT
from firedrake import assemble, ds, dx
from pytest import approx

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
    found.state, found.values = found.solution.state, found.solution.control.dat.data_ro
    mesh = found.solution.control.function_space().mesh()
    found.centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(
        fd.SpatialCoordinate(mesh)).dat.data_ro
    return found


def test_every_script_is_tested_and_shown():
    readme = (GALLERY / "README.md").read_text("utf-8")
    for path in GALLERY.glob("*.py"):
        assert f"test_{path.stem}" in globals()
        assert f"({path.name})" in readme and f"(images/{path.stem}.png)" in readme
        assert (GALLERY / "images" / f"{path.stem}.png").stat().st_size < 60_000


def test_the_strip_has_its_area_and_markers():
    mesh = meshes.strip(16, 3, [((1, 0.4), 0.25), ((2, 0.5), 0.25)])
    assert assemble(1 * dx(mesh)) == approx(3 - np.pi / 8, rel=2e-3)
    x = fd.SpatialCoordinate(mesh)
    for marker, length, middle in [
            (meshes.LEFT, 1, (0, 0.5)), (meshes.RIGHT, 1, (3, 0.5)), (meshes.BOTTOM, 3, (1.5, 0)),
            (meshes.TOP, 3, (1.5, 1)), (meshes.HOLE, np.pi, (1.5, 0.45))]:
        assert [assemble(f * ds(marker, domain=mesh)) / length for f in (1, *x)] == approx(
            [1, *middle], rel=5e-3)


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
