"""Random linear systems are solved rightly or refused clearly. draws.py runs as many as wanted."""

import pytest
from draws import QUICK_ELEMENTS, Draw, judge


def assert_pass(seeds):
    verdicts = [judge(Draw(seed, QUICK_ELEMENTS)) for seed in seeds]
    assert not [str(verdict) for verdict in verdicts if not verdict.passed]
    # Refusing whatever may be refused is no way to pass.
    assert sum(verdict.outcome == "refused" for verdict in verdicts) <= len(verdicts) / 4


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_draws(first):
    assert_pass(range(first, first + 20))


def test_a_solve_that_stops_early_is_finished_by_a_long_gmres():
    """That needs a basis that stays orthogonal."""
    assert judge(Draw(260)).outcome == "right"


@pytest.mark.parallel(3)
def test_draws_in_parallel():
    assert_pass(range(12))
