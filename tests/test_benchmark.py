"""The benchmark's solvers reach the known objectives, and its tables say what was measured."""

import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import firedrake as fd
import pytest
from checks import ROOT, run_python

from benchmarks import inverses, meshes, report, solvers
from benchmarks.__main__ import obstacle, parse, runs_of
from benchmarks.accuracy import AccuracyError, loosest_tolerance
from benchmarks.calibrate import calibrate
from benchmarks.cases import CASES, EXPERTS
from benchmarks.gmsh_files import mesh_file
from benchmarks.launch import Launcher
from benchmarks.measure import timed
from benchmarks.problems import problems
from benchmarks.report import Run
from benchmarks.stokes_solvers import Stirring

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


@pytest.mark.parametrize("case", ["experiment1", "small-alpha"])
@pytest.mark.parametrize("solver", EXPERTS)
def test_experts_reach_the_known_objective(case, solver):
    try:
        result = timed(CASES[case].resized(64), solver, {})
    except inverses.MissingPackageError as missing:
        pytest.skip(str(missing))
    assert result["objective"] == pytest.approx(OBJECTIVES[case], rel=1e-8)


def test_the_state_bound_reaches_the_known_objective():
    case = replace(CASES["state-penalty"], geometry="square", n=64)
    assert timed(case, "bddc", {})["objective"] == pytest.approx(0.0326464861568, rel=1e-8)


@pytest.mark.parametrize("case", [
    replace(CASES["sweep"], geometry="square", n=32, coarsest=8, contrast=10),
    replace(CASES["cube"], n=8, coarsest=4)], ids=["sweep with channels", "cube"])
def test_an_expert_agrees_with_fd_bddc(case):
    sequence = problems(case, meshes.build(case, hierarchy=True))
    ours, theirs = ([outcome.objective for outcome in solvers.solve(case, solver, sequence, {})]
                    for solver in ("bddc", "block-multigrid"))
    assert len(set(ours)) == len(case.betas)
    assert theirs == pytest.approx(ours, rel=1e-8)


def test_the_stokes_peer_agrees_with_fd_bddc():
    stirring = Stirring(fd.UnitSquareMesh(8, 8))
    ours, theirs = stirring.with_fd_bddc({"pc_type": "lu"}, 1e-9), stirring.peer()(1e-9)
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-8)
    assert fd.errornorm(ours.control(), theirs.control()) < 1e-6 * fd.norm(ours.control())


@pytest.mark.parametrize("factor, tolerance", [(0.005, 1e-4), (0.5, 1e-6), (50, 1e-8), (0, 1e-1)])
def test_the_loosest_tolerance_is_found(factor, tolerance):
    assert loosest_tolerance(lambda rtol: factor * rtol) == (tolerance, factor * tolerance)


def test_an_inaccurate_solver_gets_no_tolerance():
    with pytest.raises(AccuracyError, match="stays at 1.0e-03"):
        loosest_tolerance(lambda rtol: 1e-3)


def test_a_missing_package_is_named_and_the_search_goes_on(monkeypatch):
    petsc = SimpleNamespace(**{**vars(inverses.PETSc),
                               "Sys": SimpleNamespace(hasExternalPackage=lambda name: False)})
    monkeypatch.setattr(inverses, "PETSc", petsc)
    found = dict(calibrate(CASES["experiment1"].resized(64), EXPERTS[::-1], {}))
    assert "without CHOLMOD" in found["cholmod"]["failure"]
    assert "without hypre" in found["boomeramg"]["failure"]
    assert 0 < found["block-multigrid"]["error"] <= 1e-6
    assert found["block-multigrid"]["tight_objective"] == pytest.approx(OBJECTIVES["experiment1"],
                                                                        rel=1e-8)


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
                        "--keep-kernels", "--baseline", tmp_path, "--repeats", 1,
                        "--solvers", "bddc", "block-multigrid", "--default-tolerance")
    searched = re.search(r"\| experiment1 \| fd_bddc (?:\| \S+ ){5}\| (\S+)", output)
    assert float(searched[1]) <= 1e-6
    ours = re.search(r"\| experiment1 \| fd_bddc, default tolerance (?:\|[^|]+){8}\| (\S+)", output)
    assert float(ours[1]) == pytest.approx(OBJECTIVES["experiment1"], rel=1e-8)
    assert re.search(r"NewtonSolve \d", output) and re.search(r"BDDCApply \d", output)
    assert "| fd_bddc, baseline | ImportError: this is the baseline" in output
    assert re.search(r"fd_bddc: later solve, speed over the fastest peer \(.*\) \| \d", output)


def test_the_usual_runs_have_two_cores_and_no_mumps():
    arguments = parse(["--cases", *CASES])
    runs = [run for case in arguments.cases for run in runs_of(case, arguments)]
    assert {run.case for run in runs if run.ranks == 2} == {"plate", "block"}
    assert {run.case for run in runs if run.cores == 2} == {"plate", "block"}
    assert not [run for run in runs if "mumps" in run.solver or obstacle(run)]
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
            "compilation": seconds, "later": 1, "later_phases": {}, "mesh_gigabytes": 0.5}


def test_ratios():
    results = {Run("plate", "bddc", 1): result(2, 3), Run("plate", "bddc", 2): result(1.25),
               Run("plate", "own2", 1): result(4), Run("plate", "multigrid", 1): result(5, 2),
               Run("plate", "bddc", 1, cores=2): result(1.6),
               Run("plate", "cholmod", 1): result(6, 4) | {"later": 0.5},
               Run("plate", "amg", 1): {"failure": "stopped"},
               Run("plate-small", "bddc", 1): result(1),
               Run("plate-large", "bddc", 1): result(12, nodes=1000)}
    assert {what: ratio for _, what, ratio in report.ratios(results)}.items() >= {
        "fd_bddc, 2 ranks: first solve, speed over one core": 1.6,
        "fd_bddc, serial on 2 cores: first solve, speed over one core": 1.25,
        "fd_bddc: first solve, speed over the fastest peer (geometric multigrid)": 2.5,
        "fd_bddc: later solve, speed over the fastest peer (Newton-CG on CHOLMOD)": 0.5,
        "fd_bddc: peak memory over the leanest peer's (geometric multigrid)": 1.5,
        "own two-field form: first solve, speed over geometric multigrid": 1.25,
        "time for each node over plate-small, with 10.0 times the nodes: fd_bddc": 1.2}.items()
    assert not list(report.disagreements(results))
    results[Run("plate", "mumps2", 1)] = result(9, objective=1 + 1e-7)
    assert ["two-field MUMPS" in line for line in report.disagreements(results)] == [True]


@pytest.mark.parametrize("loose, tight, agrees", [(1e-6, 0, True), (1e-6, 1e-7, False),
                                                  (1e-4, 0, False)])
def test_a_loose_tolerance_hides_no_disagreement(loose, tight, agrees):
    peer = result(1, objective=1 + loose) | {"tolerance": 1e-5, "tight_objective": 1 + tight}
    results = {Run("plate", "bddc", 1): result(1), Run("plate", "cholmod", 1): peer}
    assert agrees == (not list(report.disagreements(results)))


def test_repeats_show_the_best_or_the_median_and_hide_no_failure():
    repeats = [result(3), result(1), result(2)]
    assert report.typical(repeats, "best") == result(1) | {"compilation": 3}
    assert report.typical(repeats, "median")["seconds"] == 2
    assert "failure" in report.typical([*repeats, {"failure": "stopped"}], "best")
