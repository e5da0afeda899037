"""Random problems in time are solved rightly. time_draws.py runs as many as wanted."""

from dataclasses import replace

import pytest
from time_draws import judge
from time_families import draw

from fd_bddc import SemismoothNewton, TransientControlProblem

#: Each family takes seconds to compile, so these are only of a few, with many features each.
SEEDS = 0, 24, 48, 1, 97, 4, 88


@pytest.mark.parametrize("seed", SEEDS, ids=lambda seed: f"{draw(seed).family}-{seed}")
def test_a_draw(seed):
    assert judge(draw(seed))[0] == []


@pytest.mark.parallel(2)
def test_draws_in_parallel():
    for seed in 97, 4:
        test_a_draw(seed)


def test_the_certificate_refuses_what_is_slightly_off():
    drawn = replace(draw(0), theta=0.7, beta=1e-3)
    data, objections = drawn.certifiable()
    (u,) = data["control"]

    def refused(change):
        solution = SemismoothNewton(TransientControlProblem(**data | change)).solve()
        return {words.split(" off by")[0] for words in objections(solution)}

    assert not refused({})
    assert "state" in refused({"theta": 0.7001})
    assert "state bounds" in refused({"gamma": 1.01 * data["gamma"]})
    for name in "alpha", "beta":
        assert refused({name: 1.001 * data[name][u]}) >= {"law of control 0", "objective"}
