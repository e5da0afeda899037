"""Objectives and counts from a separate NumPy/SciPy solver of the same discretisation."""

from functools import cache, partial
from itertools import product
from statistics import mean

import firedrake as fd
import pytest
from paper_problems import boundary, distributed, mesh_at, state_constrained
from sweep import parameters

from fd_bddc import SemismoothNewton, continuation

ALPHAS = {distributed: (1e-4, 1e-6, 1e-8), boundary: (1e-4, 1e-5, 1e-6)}
OBJECTIVES = {
    (distributed, 64, 0): (0.0168579819379, 0.00287607273774, 0.00261976028656),
    (distributed, 64, 0.0018): (0.0296979019261, 0.0225388815026, 0.0224290911978),
    (distributed, 128, 0): (0.0168379662863, 0.00286896761219, 0.00261351106861),
    (distributed, 128, 0.0018): (0.0296787842812, 0.0225187236410, 0.0224086420386),
    (boundary, 64, 0): (0.0199820881450, 0.0194643059660, 0.0194055232592),
    (boundary, 64, 0.0018): (0.0254967483069, 0.0252737609096, 0.0252487844615),
    (boundary, 128, 0): (0.0199013860849, 0.0193820662728, 0.0193225119844),
    (boundary, 128, 0.0018): (0.0254286416496, 0.0252046656034, 0.0251794486549),
}
# The objective and the largest state at levels 4 to 7.
EXPERIMENT_3 = [(41.6077426890, 0.026935), (41.6168528118, 0.015590), (41.6204997834, 0.011769),
                (41.6217319809, 0.010589)]
TIGHT = [(distributed, 1e-6, 0.0326464861568), (boundary, 1e-4, 0.0310941645670)]
# At n = 128, α = 1e-4 and β = 0, for H/h = 4, 8 and 16.
COUNTS = {
    (distributed, "bnn"): (14.2, 19.2, 23.0), (distributed, "corners"): (18.5, 24.2, 27.5),
    (distributed, "edges"): (5.8, 8.2, 10.8), (distributed, "moments"): (3.5, 5.0, 6.8),
    (boundary, "corners"): (26.6, 28.8, 27.8), (boundary, "edges"): (6.8, 8.8, 10.8),
    (boundary, "moments"): (3.8, 5.2, 6.8),
}


@cache
def square(n):
    return fd.UnitSquareMesh(n, n)


def check_objective(problem, n, beta, column):
    solution = SemismoothNewton(problem(square(n), ALPHAS[problem][column], beta)).solve()
    assert solution.objective == pytest.approx(OBJECTIVES[problem, n, beta][column], rel=1e-8)
    assert {step.method for step in solution.history} == {"newton"}


@pytest.mark.parametrize("row, column", list(product(OBJECTIVES, range(3))))
def test_objectives(row, column):
    check_objective(*row, column)


@pytest.mark.parametrize("problem, gamma, objective", TIGHT)
def test_tight_state_bounds_from_zero(problem, gamma, objective):
    solution = SemismoothNewton(problem(square(64), state_bounds=(None, 0.1), gamma=gamma)).solve()
    assert solution.objective == pytest.approx(objective, rel=1e-8)
    assert len(solution.history) <= 50


def test_experiment_3(levels=4):
    found = []
    continuation(state_constrained, [partial(mesh_at, 4 + k) for k in range(levels)],
                 callback=lambda s: found.append((s.objective, s.state_violation, len(s.history))))
    assert len(found) == levels
    for (objective, violation, _), (expected, largest) in zip(found, EXPERIMENT_3, strict=False):
        assert objective == pytest.approx(expected, rel=1e-8)
        assert violation + 0.01 == pytest.approx(largest, abs=1e-6)
    assert all(steps <= 5 for _, _, steps in found[1:])


@pytest.mark.parallel(3)
def test_each_experiment_in_parallel():
    check_objective(distributed, 64, 0.0018, 1)
    check_objective(boundary, 64, 0.0018, 0)
    test_experiment_3(levels=2)
    test_tight_state_bounds_from_zero(*TIGHT[1])
    for method in ("bnn", "corners", "edges"):
        solution = SemismoothNewton(distributed(square(64)), parameters(method, 8, 1e-10)).solve()
        assert solution.objective == pytest.approx(0.0296979019261, rel=1e-8)
        assert max(step.linear_iterations for step in solution.history) <= 30


@pytest.mark.parametrize("problem, method", COUNTS)
def test_gmres_counts(problem, method):
    posed = problem(square(128), beta=0)
    for size, expected in zip((4, 8, 16), COUNTS[problem, method], strict=True):
        history = SemismoothNewton(posed, parameters(method, size, 1e-12)).solve().history
        assert mean(step.linear_iterations for step in history) <= 1.15 * expected + 1
