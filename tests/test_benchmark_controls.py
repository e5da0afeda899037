"""The benchmarks of heaters, sensors and a conductivity solve the problems that they describe."""

import firedrake as fd
import numpy as np
import pyadjoint
from checks import solved_by_mumps
from pytest import approx

from benchmarks import conductivity, controls


def test_every_peer_reaches_our_objective():
    ours, *peers = (run for _, run, _ in conductivity.compare(6, list(conductivity.PEERS)))
    assert [run.objective for run in peers] == approx([ours.objective] * 3, rel=1e-6)
    assert all(run.reached for run in peers)
    assert not pyadjoint.annotate_tape()


def test_a_peer_that_runs_out_of_time_says_so():
    data = conductivity.make_data(6)
    optimum = conductivity.ours(data).objective
    for peer in conductivity.PEERS:
        run = conductivity.theirs(peer, data, optimum, limit=0)
        assert not run.reached and run.objective > 2 * optimum


def test_the_heaters_and_the_source_meet_their_bounds_and_agree_with_mumps():
    mesh, solutions = fd.UnitSquareMesh(20, 20), []
    for prepare in controls.heaters, controls.hidden_source:
        state = prepare(mesh)
        solutions.append(solved_by_mumps(state()))
        assert controls.timed(state)[1].objective == approx(solutions[-1].objective, rel=1e-9)
    powers, source = np.array(list(map(float, solutions[0].control))), solutions[1].control
    assert (powers.min(), powers.max(), powers.sum()) == approx(
        (0, controls.POWER, controls.BUDGET))
    assert {-30, 0, 30} <= set(source.dat.data_ro)
