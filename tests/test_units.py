"""The answer, and the way to it, do not depend on the units in which a problem is written.

    ./run python tests/test_units.py FIRST LAST

runs the seeds from FIRST up to LAST, which is left out. It also runs under mpiexec.
"""

import sys
from dataclasses import replace

import numpy as np
import pytest
from certificate import gathered
from control_draws import solved
from families import FAMILIES, Setting, Units, draw
from firedrake.petsc import PETSc

from fd_bddc import ControlProblem

#: A family, and what to change in its draws.
CASES = {
    "diffusion": ("partial_observation", {"variant": "2D"}),
    "ControlProblem": ("partial_observation", {"variant": "2D"}),
    "penalised bound": ("exact_bounds", {"variant": "linear", "state_bounds": "upper",
                                         "gamma": 1e-3}),
    "exact bound": ("exact_bounds", {"variant": "linear", "state_bounds": "upper", "gamma": 0}),
    "elasticity": ("elasticity", {"variant": "2D"}),
    "nearly incompressible": ("elasticity", {"variant": "2D", "least_lame": 1e4}),
    "Stokes": ("flow", {"variant": "Stokes", "n": 10}),
    "Navier-Stokes": ("flow", {"variant": "Navier-Stokes", "n": 10, "control_bounds": "both"}),
}


def drawn_case(name, seed):
    """In units of one, and with an α at which the data fix the control to seven digits."""
    family, changes = CASES[name]
    rng = np.random.default_rng([seed, 3])
    return replace(draw(seed * len(FAMILIES) + list(FAMILIES).index(family)), **dict(
        n=20, subdomain_size=5, alpha=10 ** rng.uniform(-6, -2), start="cold", units=Units(),
        sparsity=rng.choice([0, 0.01, 0.1]), state_bounds="none") | changes)


def papers_problem(drawn):
    """The keywords of ControlProblem. The units of its objective follow from the others."""
    s, units = Setting(drawn), drawn.units
    s.scalar()
    s.fix("on_boundary", (1, 2))
    wave, state, control = s.wave(), units.state[0], units.control
    return dict(V=s.V, target=s.function(s.V, lambda x: state * wave(x)), bcs=s.keywords["bcs"],
                kappa=control * units.length ** 2 / state, sigma=control / state,
                alpha=drawn.alpha * (state / control) ** 2, source=3 * control,
                beta=0.02 * drawn.sparsity * state ** 2 / control,
                control_bounds=(-30 * control, 50 * control))


def outcome(name, drawn):
    """The history, and the answer's parts in units of one."""
    units = drawn.units
    if name == "ControlProblem":
        verdict = solved(drawn, papers_problem(drawn), kind=ControlProblem)
        units = replace(units, objective=(units.state[0] * units.length) ** 2)
    else:
        verdict = solved(drawn, drawn.pose())
    assert not verdict.faults, f"{verdict.faults} in {units}"
    solution = verdict.solution
    return solution.history, {
        "objective": np.array(solution.objective / units.objective),
        "control": gathered(solution.control) / units.control,
        **{f"field {number} of the state": gathered(field) / units.state[number]
           for number, field in enumerate(solution.state.subfunctions)}}


def check(name, seed):
    drawn = drawn_case(name, seed)
    units = Units.drawn(np.random.default_rng([seed, 4]), decades=20, length_decades=20)
    history, answer = outcome(name, drawn)
    other_history, other = outcome(name, replace(drawn, units=units))
    errors = {part: abs(other[part] - values).max() / abs(values).max()
              for part, values in answer.items()}
    words = (f"steps {len(history)} and {len(other_history)}, "
             f"{max(errors, key=errors.get)} off by {max(errors.values()):.1e}")
    assert all(error <= 1e-7 for error in errors.values()), f"{words} in {units}"
    assert abs(len(history) - len(other_history)) <= 2, f"{words} in {units}"
    return words


@pytest.mark.parametrize("seed, name", list(enumerate(CASES)))
def test_units_over_twenty_decades(seed, name):
    check(name, seed)


@pytest.mark.parametrize("name", ["diffusion", "exact bound", "elasticity", "Navier-Stokes"])
def test_powers_of_two_change_no_step(name):
    """Such a change of units is free of round-off."""
    drawn = replace(drawn_case(name, 0), reachable=False, sparsity=0.01)
    units = Units(state=(2.0 ** 13, 2.0 ** -22), control=2.0 ** -17,
                  equation=(2.0 ** 29, 2.0 ** -6), objective=2.0 ** -11)
    assert outcome(name, replace(drawn, units=units))[0] == outcome(name, drawn)[0]


def main(first, last):
    failed = []
    for seed in range(first, last):
        name = list(CASES)[seed % len(CASES)]
        try:
            words = f"ok: {check(name, seed)}"
        except AssertionError as failure:
            words = f"FAIL: {failure}"
            failed.append(seed)
        PETSc.Sys.Print(f"{seed:4d} {name:22s} {words}")
    PETSc.Sys.Print(f"{len(failed)} of {last - first} draws failed. Their seeds: {failed}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
