"""Each mistake in a problem in time names cause and remedy, on every rank."""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from control_problems import real
from firedrake import Constant, DirichletBC, Function
from variational_problems import diffusion, dx, posed, unknowns

from fd_bddc import (
    Dt,
    SemismoothNewton,
    Series,
    TransientControlProblem,
    VariationalControlProblem,
)


def heated(n=6):
    y, u, v, _ = unknowns(fd.FunctionSpace(fd.UnitIntervalMesh(n), "CG", 1))
    t = Constant(0)
    return y, u, v, t, posed(y, u, (Dt(y) * v + diffusion(y, v) - u * v) * dx, (y - t) ** 2 * dx, 1,
                             time=t, times=[0, 0.5, 1], alpha=1e-3)


def series(V, *times):
    return Series(times, [Function(V).assign(1) for _ in times])


def assert_refused(kind, good, cases):
    for change, words in cases:
        with pytest.raises(ValueError, match=words):
            kind(**good | change)


def test_bad_keywords():
    y, u, v, t, good = heated()
    V, F, m, power = y.function_space(), good["F"], Function(y.function_space()), real(y)
    both = {"F": F - power * v * dx, "control": [u, power]}
    assert_refused(TransientControlProblem, good, [
        ({"times": [0, 1, 0.5]}, "times do not rise: 1 at position 1 is followed by 0.5. Sort"),
        ({"times": [0, 1, 1]}, "times do not rise.*repeated"),
        *(({"times": times}, "times = .* two or more finite times.*linspace") for times in (
            [0], 16, None, [0, np.inf], [0, np.nan], "012", [[0, 1], [2, 3]], [0, 1j])),
        *(({"theta": theta}, f"theta = {words} is not a number from 0.5 to 1. Give")
          for theta, words in [(0, "0"), (1.5, "1.5"), (np.nan, "nan"), ("1", "'1'")]),
        *(({"time": time}, "time = .* is not a Constant or a Real Function. Give")
          for time in (0.0, m, Constant([0, 1]), 2 * t)),
        (both | {"time": power}, "time is one of the controls"),
        ({"static": [m]}, "static holds .* not one of the controls"),
        ({"static": True}, "static holds True, which is not one of the controls"),
        ({"initial": m}, "initial = .* not one of the controls.*the value of state"),
        ({"initial": u}, "initial = .* is not in the state's space. Make it"),
        ({"J": None}, "J and final are both None"),
        ({"J": None, "final": Constant(1) * dx(V.mesh())}, "does not hold the state"),
        ({"final": y}, "final = .* Multiply|final .*dx"),
        ({"final": y * v * dx}, "final is a form of rank 1"),
        ({"final": u * y * dx}, "final holds a control that changes.*list the control in static"),
        (both | {"constraints": [(power, None, t)]}, r"constraints\[0\] has a bound that changes"),
        ({"static": [u], "alpha": 1 + t}, "alpha changes with time, but the control .* is static"),
        ({"sparsity": "groups", "beta": t}, "beta changes with time.*one norm for all times"),
        ({"static": [u], "control_bounds": (t, t + 0.1)}, "No value of a static control.*Widen"),
        ({"control_bounds": (0.7, t)}, r"control_bounds\[0\] = 0.7.*the bounds cross"),
        ({"alpha": t - 0.6}, "alpha = -0.1, but it must be"),
        ({"bcs": DirichletBC(V, 1 / (t - 0.5), 1)}, "bcs take the value inf"),
    ])
    m = Function(fd.FunctionSpace(V.mesh(), "CG", 2))
    assert_refused(TransientControlProblem, good, [(
        {"state": m.copy(True), "control": m, "initial": m}, "initial needs .* degree 1.*CG2")])
    y.assign(np.nan)
    assert_refused(TransientControlProblem, good, [({}, "state holds a value that is not finite")])


def test_misplaced_time_derivatives():
    y, u, v, t, good = heated()
    V, F, J = y.function_space(), good["F"], good["J"]
    P = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [[0.4]]), "DG", 0)
    other = "has Dt of something other than the state. Take"
    assert_refused(TransientControlProblem, good, [
        ({"F": (diffusion(y, v) - u * v) * dx}, "F has no time derivative.*VariationalControl"),
        ({"F": F + Dt(Dt(y)) * v * dx}, "F has a second time derivative.*system of first order"),
        ({"J": J + Dt(2 * Dt(y)) ** 2 * dx}, "J has a second time derivative"),
        ({"F": F + Dt(u) * v * dx}, f"F {other}"), ({"F": F + Dt(t * y) * v * dx}, f"F {other}"),
        ({"F": F + Dt(series(V, 0, 1)) * v * dx}, f"F {other}"),
        ({"constraints": [(Dt(u) * dx, 0, 1)]}, rf"constraints\[0\] {other}"),
        ({"final": Dt(y) * dx}, "final holds a time derivative.*Move that term to J"),
        ({"J": fd.interpolate(Dt(y), P) ** 2 * fd.dx(P.mesh())}, "J has a time derivative at po"),
        ({"F": F + fd.interpolate(Dt(y), V) * v * dx}, "F .* interpolat"),
        ({"bcs": DirichletBC(V, Dt(y), 1)}, "bcs holds Dt"),
        ({"control_bounds": (None, Dt(y))}, "control_bounds holds Dt"),
    ])
    for operand in 1.0, "y", F:
        with pytest.raises(ValueError, match="Dt was given .* Give it the state"):
            Dt(operand)


def test_time_in_a_steady_problem():
    y, u, v, t, good = heated()
    data, steady = series(y.function_space(), 0, 1), (diffusion(y, v) - u * v) * dx
    good = posed(y, u, steady, y ** 2 * dx, 1, alpha=1)
    remedy = ", but a VariationalControlProblem is steady. Use TransientControlProblem"
    assert_refused(VariationalControlProblem, good, [
        ({"F": steady + Dt(y) * v * dx}, "F holds Dt" + remedy),
        ({"J": Dt(y) ** 2 * dx}, "J holds Dt" + remedy),
        ({"J": (y - data) ** 2 * dx}, "J holds a Series" + remedy),
        ({"control_bounds": (None, data)}, "control_bounds holds a Series" + remedy),
        ({"bcs": DirichletBC(y.function_space(), data, 1)}, "bcs holds a Series" + remedy)])


def test_bad_series():
    y, u, v, t, good = heated()
    V, f, g = y.function_space(), Function(y.function_space()), Function(y.function_space())
    short, words = series(V, 0, 0.8), "A Series runs from 0 to 0.8, which does not cover .* Extend"
    assert_refused(TransientControlProblem, good, [(change, words) for change in (
        {"F": good["F"] + short * v * dx}, {"J": (y - short) ** 2 * dx}, {"final": short * y * dx},
        {"bcs": DirichletBC(V, short, 1)}, {"control_bounds": (None, short)},
        {"state_bounds": (None, short), "gamma": 1}, {"constraints": [(short * y * dx, 0, 1)]},
        {"J": (y - fd.interpolate(short, u.function_space())) ** 2 * dx},
        {"bcs": DirichletBC(V, short, 1), "theta": 0.5})])
    # The midpoint rule needs a target only in the middle of each step.
    TransientControlProblem(**good | {"J": (y - short) ** 2 * dx, "theta": 0.5})
    for arguments, words in [
        (([1, 0], [f, g]), "A Series' times do not rise"), (([0], [f]), "two or more"),
        (([0, 1, 2], [f, g]), "has 3 times, but functions = .* Give a Function for each"),
        (([0, 1], f), "has 2 times"), (([0, 1], [f, u]), r"functions\[1\] = .* all in one space"),
        (([0, 1], [0, 1]), r"functions\[0\] = 0"), (([0, 1], [f, f]), "very same Function.*copy"),
    ]:
        with pytest.raises(ValueError, match=words):
            Series(*arguments)
    data = series(V, 0, 1)
    assert_refused(TransientControlProblem, good, [
        ({"F": fd.replace(good["F"], {u: data}), "control": data}, "control is a Series"),
        ({"F": fd.replace(good["F"], {y: data}), "state": data}, "state is a Series.*plain")])


def test_bad_controls_for_state_for():
    y, u, v, t, good = heated()
    for change, control, words in [
        ({}, [1, 2, 3], "control has 3 values, but there are 2 steps. Give one for each"),
        ({}, series(u.function_space(), 0, 0.8), "A Series runs from 0 to 0.8"),
        ({"static": [u]}, t, "control changes with time, but that control is static"),
    ]:
        with pytest.raises(ValueError, match=words):
            TransientControlProblem(**good | change).state_for(control)


def test_another_preconditioner_is_refused():
    with pytest.raises(ValueError, match="cannot solve a problem in time"):
        SemismoothNewton(TransientControlProblem(**heated()[-1]), {"pc_type": "jacobi"})


@pytest.mark.parametrize("sparsity", ["components", "groups"])
def test_a_problem_that_is_too_large_says_so_before_it_takes_memory(sparsity):
    """One state for all steps would take 160 GB."""
    data = heated(100_000)[-1] | {"times": np.arange(200_001), "sparsity": sparsity}
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=r"200000 steps would take about \S+ GB.*fewer times"):
            TransientControlProblem(**data)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.parallel(2)
def test_all_ranks_raise():
    test_bad_keywords()
    test_misplaced_time_derivatives()
    test_time_in_a_steady_problem()
    test_bad_series()
    test_bad_controls_for_state_for()
    test_a_problem_that_is_too_large_says_so_before_it_takes_memory("groups")
