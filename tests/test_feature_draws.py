"""Random problems with several controls, sensors and constraints are solved rightly.

control_draws.py --features runs as many as wanted.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from control_draws import judge, solved
from families import Units
from feature_certificate import Law
from feature_families import FAMILIES, draw

FAR_UNITS = Units(length=3e-4, state=(7e5, 3e-6), equation=(5e8, 9e-4), objective=6e-9)
#: Between them they have every kind of control, sensors, point sources, constraints and groups.
QUICK = "heaters", "log_conductivity", "wall_and_patch", "forces", "point_sources"


def first(name):
    return draw(list(FAMILIES).index(name))


def assert_pass(name):
    verdict = judge(first(name))
    assert not verdict.faults, str(verdict)


@pytest.mark.parametrize("name", QUICK)
def test_a_draw(name):
    assert_pass(name)


@pytest.mark.parametrize("seed", [4, 51, 118, 136, 189])
def test_hard_draws(seed):
    """A quadratic constraint, a start beyond an exact bound, a control that is concave in some
    cells, and two constraints that fight a penalty."""
    verdict = judge(draw(seed))
    assert not verdict.faults, str(verdict)


@pytest.mark.parallel(2)
def test_draws_in_parallel():
    for name in "wall_and_patch", "point_sources":
        assert_pass(name)


def plain(name, **changes):
    """The family's first draw, without bounds on the state, and in units far from one."""
    return replace(first(name), **dict(
        n=12, alpha=1e-2, sparsity=0.02, control_bounds="none", state_bounds="none",
        reachable=False, units=FAR_UNITS, decades=12, subdomain_size=4, start="cold") | changes)


def answer(drawn, **changes):
    """The solution of the draw, with these keywords in place of its own."""
    verdict = solved(drawn, drawn.pose() | changes)
    assert not verdict.faults
    return verdict.solution


def refused(drawn, solution):
    """The names of the conditions that fail."""
    return {words.split(" off by")[0] for words in drawn.certifiable()[1](solution)}


def scaled(function, factor):
    copy = function.copy(deepcopy=True)
    copy.dat.data[:] *= factor
    return copy


@pytest.mark.parametrize("name", ["wall_and_patch", "point_sources"])
def test_the_certificate_refuses_what_is_slightly_off(name):
    drawn = plain(name)
    solution = answer(drawn)

    def refused_with(**changes):
        return refused(drawn, replace(solution, **changes))

    assert not refused_with()
    for k in range(3):
        controls = tuple(scaled(u, 0.999 if j == k else 1) for j, u in enumerate(solution.control))
        assert {"state", f"law of control {k}"} <= refused_with(control=controls)
    assert refused_with(objective=solution.objective * 1.00001) == {"objective"}
    assert refused_with(adjoint=scaled(solution.adjoint, 1.001)) == {"adjoint"}
    costs = dict(solution.costs)
    costs["control"], costs["sparsity"] = costs["sparsity"], costs["control"]
    assert refused_with(costs=costs) == {"costs"}
    for change in {"alpha": 1.01e-2}, {"sparsity": 0.0202}, {"disturbance": 1e-3}:
        assert any(name.startswith("law") for name in refused(replace(drawn, **change), solution))


def test_the_certificate_checks_bounds_and_constraints():
    drawn = plain("wall_and_patch", control_bounds="both", alpha=1e-4)
    assert "bounds of control 0" in refused(drawn, answer(drawn, control_bounds=(None, None)))

    problem, objections = drawn.certifiable()
    ((G, lower, upper),) = problem["constraints"]
    level = upper if lower is None else lower
    problem["constraints"] = [(G, level, level)]
    solution = solved(drawn, problem).solution
    (multiplier,) = solution.constraint_multipliers

    def refused_under(lower, upper, multiplier=multiplier):
        """As stated, the upper bound acts. The signs turn if it is the lower."""
        problem["constraints"] = [(G, lower, upper) if solution.constraint_multipliers[0] > 0 else (
            G, *(None if bound is None else 2 * level - bound for bound in (upper, lower)))]
        changed = replace(solution, constraint_multipliers=(multiplier,))
        return {words.split(" off by")[0] for words in objections(changed)}

    assert not refused_under(level, level) and not refused_under(None, level)
    assert refused_under(level, None) == {"multiplier of constraint 0"}
    assert refused_under(None, level + 0.01 * abs(level)) == {"multiplier of constraint 0"}
    assert "constraint 0" in refused_under(None, level - 0.01 * abs(level))
    assert "law of control 0" in refused_under(level, level, 1.01 * multiplier)


def test_the_certificate_tells_groups_from_components():
    drawn = plain("forces", groups=True)
    assert not refused(drawn, answer(drawn))
    assert "law of control 0" in refused(drawn, answer(drawn, sparsity="components"))


@pytest.mark.parametrize("bounds", [(None, None), (0, 1), ((-1, 0.2), (0.5, None))])
@pytest.mark.parametrize("sparsity", ["components", "groups"])
def test_no_point_on_a_fine_grid_beats_the_certificates_proximal_map(sparsity, bounds):
    law = Law(dict(beta=0.7, control_bounds=bounds, sparsity=sparsity), None,
              SimpleNamespace(weights=None))
    grid = law.clip(np.mgrid[-300:301, -300:301].reshape(2, -1).T / 100)
    points = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    for z, u in zip(points, law.proximal(points, 1.5), strict=True):
        rivals = np.vstack([u, grid])
        values = ((rivals - z) ** 2).sum(axis=1) / 2 + 1.5 * 0.7 * np.linalg.norm(
            rivals, 2 if sparsity == "groups" else 1, axis=1)
        assert np.array_equal(u, law.clip(u)) and values[0] <= values.min() + 1e-12
