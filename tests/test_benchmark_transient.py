"""The peer of the benchmark in time solves the problem that fd_bddc solves."""

import firedrake as fd
import pytest
from pytest import approx

from benchmarks import transient
from benchmarks.accuracy import ACCURACY, AGREEMENT
from benchmarks.transient_measure import error
from benchmarks.transient_solvers import BOUND, solve


@pytest.mark.parametrize("dimension, alpha", [(2, 1e-4), (2, 1e-6), (3, 1e-6)])
def test_every_peer_finds_our_control_and_objective(dimension, alpha):
    mesh = fd.UnitSquareMesh(12, 12) if dimension == 2 else fd.UnitCubeMesh(5, 5, 5)
    ours = solve("fd_bddc", mesh, 6, alpha, 1e-10, {})
    controls = list(ours.controls)
    assert 0 < max(abs(row).max() for row in controls) <= BOUND and not controls[-1].all()
    assert error(mesh, [1.5 * row for row in controls], controls) == approx(0.5)
    for peer in transient.PEERS:
        theirs = solve(peer, mesh, 6, alpha, 1e-10, {})
        assert theirs.objective == approx(ours.objective, rel=AGREEMENT)
        assert error(mesh, theirs.controls, controls) < ACCURACY / 10


def test_the_table_compares_runs_of_equal_accuracy(capsys):
    transient.main(["--n", "32", "--steps", "4", "--repeats", "1"])
    ours, theirs = ([float(cell) for cell in line.split("|")[2:-1]]
                    for line in capsys.readouterr().out.splitlines()[4:6])
    assert ours[1] == ours[3] == 1 and theirs[3] == approx(theirs[2] / ours[2], abs=0.06)
    assert max(ours[7], theirs[7]) <= ACCURACY and theirs[8] == approx(ours[8], rel=1e-6)


def test_a_run_that_misses_the_accuracy_is_repeated_more_tightly(monkeypatch):
    def launch(task, case, rtol=0, **_):
        return {"tolerance": rtol, "error": 30 * rtol}

    monkeypatch.setattr(transient, "launch", launch)
    _, runs = transient.compare(transient.CASES["plate"], 4, ["cholmod"], {}, 2, 60, (1e-5, 1e-9))
    assert [run["tolerance"] for run in runs["fd_bddc"] + runs["cholmod"]] == approx(
        [1e-8, 1e-8, 1e-9, 1e-9], rel=1e-6, abs=0)
