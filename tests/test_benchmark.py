"""The benchmark's solvers reach the known objectives, and its tables say what was measured."""

import re
import shutil

import firedrake as fd
import pytest
from checks import ROOT, run_python

from benchmarks import report
from benchmarks.__main__ import parse, runs_of
from benchmarks.cases import CASES
from benchmarks.gmsh_files import mesh_file
from benchmarks.launch import Launcher
from benchmarks.measure import timed
from benchmarks.report import Run

needs_gmsh = pytest.mark.skipif(not shutil.which("gmsh"), reason="gmsh is not installed")
# At n = 64, from a separate NumPy/SciPy solver.
OBJECTIVES = {"experiment1": 0.0296979019261, "small-alpha": 0.0225388815026,
              "experiment2": 0.0254967483069, "experiment3": 41.6168528118}


@pytest.fixture
def mesh_cache(tmp_path, monkeypatch):
    """An empty folder for Gmsh's meshes."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "fd_bddc" / "meshes"


@pytest.mark.parametrize("case, solver", [
    *(("experiment1", solver) for solver in ("amg", "mumps2", "mumps4", "own2", "own4")),
    *((case, "multigrid") for case in OBJECTIVES), ("experiment3", "bddc")])
def test_solvers_reach_the_known_objective(case, solver):
    result = timed(CASES[case].resized(64), solver, {})
    assert result["objective"] == pytest.approx(OBJECTIVES[case], rel=1e-8)
    assert result["nodes"] == 65 ** 2


@needs_gmsh
@pytest.mark.parametrize("case, volume", [("plate", 0.95476), ("block", 0.95476), ("graded", 0.75)])
def test_geometries(case, volume, mesh_cache):
    path = mesh_file(CASES[case])
    assert list(mesh_cache.iterdir()) == [path]
    mesh = fd.Mesh(str(path))
    sizes = fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx).dat.data_ro
    assert sizes.sum() == pytest.approx(volume, rel=1e-2)
    assert sizes.min() > 0
    assert (sizes.max() > 1e8 * sizes.min()) == (case == "graded")


def test_a_missing_gmsh_is_named(mesh_cache, monkeypatch):
    monkeypatch.setenv("PATH", str(mesh_cache))
    assert "apt-get install gmsh" in Launcher(None).measure("plate", "bddc")["failure"]


def test_command_line_with_phases_and_a_baseline(tmp_path):
    package = tmp_path / "fd_bddc"
    package.mkdir()
    (package / "__init__.py").write_text("raise ImportError('this is the baseline')")
    output = run_python("-m", "benchmarks", "--cases", "experiment1", "--n", 64, "--phases",
                        "--keep-kernels", "--baseline", tmp_path)
    ours = re.search(r"\| experiment1 \| fd_bddc \| \S+ \| 1.00 (?:\| \S+ ){3}\| (\S+)", output)
    assert float(ours[1]) == pytest.approx(OBJECTIVES["experiment1"], rel=1e-8)
    assert re.search(r"NewtonSolve \d", output) and re.search(r"BDDCApply \d", output)
    assert "| fd_bddc, baseline | ImportError: this is the baseline" in output
    assert re.search(r"\| experiment1 \| speed over geometric multigrid \| \d", output)


def test_the_default_run_has_two_ranks_and_no_mumps():
    arguments = parse([])
    runs = [run for case in arguments.cases for run in runs_of(case, arguments)]
    assert {run.case for run in runs if run.ranks == 2} == {"plate", "block"}
    assert not [run for run in runs if "mumps" in run.solver]
    assert runs_of("plate", parse(["--solvers", "mumps4", "bddc", "--ranks", "3"])) == [
        Run("plate", "bddc", 3), Run("plate", "mumps4", 3)]


@pytest.mark.parametrize("words", [["--repeats", "0"], ["--options", "ksp_view"],
                                   ["--solvers", "baseline"], ["--baseline", str(ROOT / "docs")]])
def test_bad_flags_are_named(words, capsys):
    with pytest.raises(SystemExit):
        parse(words)
    assert f"error: {' '.join(words)}" in capsys.readouterr().err


def result(seconds, gigabytes=1, nodes=100, objective=1):
    return {"seconds": seconds, "gigabytes": gigabytes, "nodes": nodes, "objective": objective,
            "compilation": seconds}


def test_ratios():
    results = {Run("plate", "bddc", 1): result(2, 3), Run("plate", "bddc", 2): result(1.25),
               Run("plate", "own2", 1): result(4), Run("plate", "multigrid", 1): result(5, 2),
               Run("plate", "amg", 1): {"failure": "stopped"},
               Run("plate-small", "bddc", 1): result(1),
               Run("plate-large", "bddc", 1): result(12, nodes=1000)}
    assert {what.split(",")[0]: ratio for _, what, ratio in report.ratios(results)} == {
        "speed on 2 ranks over 1": 1.6, "speed over geometric multigrid": 2.5,
        "speed of an own two-field form over geometric multigrid": 1.25,
        "peak memory over geometric multigrid": 1.5, "time for each node over plate-small": 1.2}
    assert not list(report.disagreements(results))
    results[Run("plate", "mumps2", 1)] = result(9, objective=1 + 1e-7)
    assert ["two-field MUMPS" in line for line in report.disagreements(results)] == [True]


def test_repeats_show_the_best_or_the_median_and_hide_no_failure():
    repeats = [result(3), result(1), result(2)]
    assert report.typical(repeats, "best") == result(1) | {"compilation": 3}
    assert report.typical(repeats, "median")["seconds"] == 2
    assert "failure" in report.typical([*repeats, {"failure": "stopped"}], "best")
