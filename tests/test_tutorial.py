"""Follows the tutorial as a reader does, and checks its numbers without fd_bddc."""

import re
import shlex
import subprocess
from types import SimpleNamespace

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from checks import ROOT
from firedrake import assemble, ds, dx, grad, inner
from pytest import approx

PAGE = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def results(text):
    """The printed numbers, but for Newton's counts and residual."""
    return [float(number) for number in re.findall(r"\d+\.?\d*", re.sub(".*Newton.*", "", text))]


def test_the_page_shows_the_drawing():
    assert blocks("text")[0] == (ROOT / "examples" / "geometries" / "bed.geo").read_text("utf-8")


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    subprocess.run(shlex.split(*blocks("sh")), check=True, capture_output=True)
    variables = {}
    for block in blocks("python"):
        exec(block, variables)
        if "solver.solve()" in block:
            best = variables["solution"]
    plt.close("all")
    assert (tmp_path / "bed.png").exists()
    # Another version of Gmsh makes another mesh.
    assert results(capsys.readouterr().out) == approx(results("".join(blocks("text")[1:])),
                                                      rel=0.02, abs=0.011)
    assert {step.linear_solver for step in best.history} == {"bddc"}

    page = SimpleNamespace(**variables)
    trial, v, U = fd.TrialFunction(page.V), page.v, page.q.function_space()
    assert assemble(1 * ds(1, domain=page.mesh)) == approx(3 * np.pi * 0.004, rel=0.01)
    operator = (0.32 * inner(grad(trial), grad(v)) + 20 * trial * v) * dx + 4 * trial * v * ds(1)

    def response(load):
        fd.solve(operator == load, found := fd.Function(page.V), solver_parameters=LU)
        return found

    rise = response(fd.Constant(page.even) * v * dx)
    assert assemble(rise * dx(1)) == approx(80 * 0.04)
    assert page.plain.dat.data_ro == approx(293 + rise.dat.data_ro)

    # The problem is convex, so the control is the best if it obeys the law of its own adjoint.
    rise = response(best.control * v * dx)
    assert best.state.dat.data_ro == approx(293 + rise.dat.data_ro, abs=1e-6)
    worth = fd.Function(U).interpolate(response((80 - rise) * v * dx(1))).dat.data_ro
    assert best.control.dat.data_ro == approx(np.clip((worth - 1e-3) / 1e-8, 0, 5000), abs=0.5)
    assert fd.PointEvaluator(page.mesh, [(0.12, 0.12)]).evaluate(best.control) == approx(
        20 * 80, rel=0.01)
    assert fd.Function(U).interpolate(response(80 * v * dx(1))).dat.data_ro.max() == approx(
        page.problem.largest_beta())
