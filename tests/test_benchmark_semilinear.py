"""The peers of the semilinear benchmark solve the problem that fd_bddc solves."""

import pyadjoint
import pytest
from pytest import approx

from benchmarks import semilinear


@pytest.mark.parametrize("beta", [semilinear.BETA, 0])
def test_every_peer_reaches_our_objective(beta):
    results = semilinear.compare(16, beta, list(semilinear.PEERS))
    (_, ours), *peers = results.values()
    assert [outcome.objective for _, outcome in peers] == approx(
        [ours.objective] * len(semilinear.PEERS), rel=1e-6)
    assert not pyadjoint.annotate_tape()


def test_a_peer_that_misses_the_objective_says_so():
    _, ours = semilinear.timed("fd_bddc", 16, 0)
    _, theirs = semilinear.timed("L-BFGS-B, default solver", 16, 0, 0.99 * ours.objective)
    assert "MISSED" in theirs.work and theirs.objective == approx(ours.objective, rel=1e-8)
