"""Random control problems are solved rightly. control_draws.py runs as many as wanted."""

from dataclasses import replace

import numpy as np
import pytest
from certificate import gathered, objections, scatter
from control_draws import MOST_STEPS, judge, solved
from families import FAMILIES, Units, draw
from firedrake import Function

FAR_UNITS = Units(length=3e-4, state=(7e5, 3e-6), control=2e-7, equation=(5e8, 9e-4),
                  objective=6e-9)
#: Each family takes many seconds to compile. The equations of the others have tests with reference
#: values, in test_variational.py, test_hard_problems.py and test_flow.py.
QUICK = ("semilinear", "quasilinear", "boundary", "partial_observation", "pure_neumann",
         "elasticity", "flow", "exact_bounds")


def assert_pass(seed):
    verdict = judge(draw(seed))
    assert not verdict.faults and len(verdict.history) <= MOST_STEPS, str(verdict)


@pytest.mark.parametrize("name", QUICK)
def test_a_draw(name):
    assert_pass(list(FAMILIES).index(name))


@pytest.mark.parallel(3)
def test_draws_in_parallel():
    for name in "boundary", "pure_neumann", "exact_bounds":
        assert_pass(list(FAMILIES).index(name))


def plain(name, **changes):
    """The family's first draw, without bounds on the state, and in units far from one."""
    return replace(draw(list(FAMILIES).index(name)), **dict(
        n=12, alpha=1e-4, sparsity=0.01, control_bounds="both", state_bounds="none",
        reachable=False, units=FAR_UNITS, subdomain_size=4, start="cold") | changes)


def answer(drawn):
    verdict = solved(drawn, drawn.pose())
    assert not verdict.faults
    return verdict.solution


def refused(drawn, solution):
    """The names of the conditions that fail."""
    problem = drawn.pose()
    units = drawn.units.state[:len(problem["state"].subfunctions)]
    return {words.split(" off by")[0] for words in objections(problem, solution, units)}


def scaled(function, factor):
    return scatter(factor * gathered(function), Function(function.function_space()))


@pytest.mark.parametrize("name", ["semilinear", "boundary", "pure_neumann", "flow"])
def test_the_certificate_refuses_what_is_slightly_off(name):
    drawn = plain(name)
    if name == "boundary":  # With narrow bounds every control is held, and α does not show.
        drawn = replace(drawn, control_bounds="none")
    solution = answer(drawn)
    assert not refused(drawn, solution)
    assert "state" in refused(drawn, replace(solution, control=scaled(solution.control, 0.9999)))
    assert refused(drawn, replace(solution, objective=solution.objective * 1.00001)) == {
        "objective"}
    for change in {"alpha": 1.01e-4}, {"sparsity": 0.0102}, {"disturbance": 1e-4}:
        assert "law" in refused(replace(drawn, **change), solution)


def test_the_certificate_notices_even_a_tiny_alpha():
    drawn = plain("semilinear", alpha=1e-10, sparsity=0, control_bounds="none", reachable=True)
    solution = answer(drawn)
    assert not refused(drawn, solution)
    assert "law of the returned adjoint" in refused(replace(drawn, alpha=1.1e-10), solution)


@pytest.mark.parametrize("gamma", [0, 1e-2])
def test_the_certificate_checks_the_bounds_on_the_state(gamma):
    drawn = plain("exact_bounds", state_bounds="both", gamma=gamma, alpha=1e-7,
                  control_bounds="none")
    solution = answer(drawn)
    multiplier = solution.state_multiplier
    assert np.any(gathered(multiplier)) and not refused(drawn, solution)
    assert "state bounds" in refused(drawn, replace(solution,
                                                    state_multiplier=scaled(multiplier, -1)))
    assert "state bounds" in refused(drawn, answer(replace(drawn, state_bounds="none")))
