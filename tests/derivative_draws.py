"""Differentiates the optima of problems drawn at random, and compares with differences of solves.

    PYOP2_CFLAGS=-Og ./run python tests/derivative_draws.py KIND FIRST LAST

KIND is steady, features or time, for the draws of families.py, feature_families.py and
time_families.py. It also runs under mpiexec.
"""

import sys
from collections.abc import Mapping

# PETSc would take the script's arguments for options of its own.
ARGUMENTS = sys.argv[1:]
if __name__ == "__main__":
    del sys.argv[1:]

import families  # noqa: E402
import feature_families  # noqa: E402
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
import time_families  # noqa: E402
import ufl  # noqa: E402
from derivative_problems import size_of, taping  # noqa: E402
from firedrake.adjoint import Control, ReducedFunctional  # noqa: E402

from fd_bddc import (  # noqa: E402
    SemismoothNewton,
    TransientControlProblem,
    VariationalControlProblem,
)

KINDS = {"steady": families, "features": feature_families, "time": time_families}
STEP = 1e-5


def times(factor, datum):
    """A datum, or each one in a dict or a list, multiplied by a factor."""
    if isinstance(datum, Mapping):
        return {key: times(factor, value) for key, value in datum.items()}
    if isinstance(datum, tuple | list | np.ndarray):
        return [times(factor, part) for part in datum]
    if datum is None or isinstance(datum, ufl.core.expr.Expr):
        return datum if datum is None else factor * datum
    return factor * fd.Constant(datum) if np.isfinite(datum) else datum


def with_factor(keywords):
    """The keywords, with one Real Function as a factor of J, of the costs and of the bounds."""
    mesh = keywords["state"].function_space()[0].mesh()
    factor = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1)
    powers = {"alpha": 2, "beta": -1, "control_bounds": 1, "control_target": 3, "gamma": 2}
    changed = {name: times(factor ** power, keywords[name]) for name, power in powers.items()
               if name in keywords}
    if isinstance(keywords["J"], ufl.Form):
        changed["J"] = ufl.Form([i.reconstruct(factor * i.integrand()) if i.ufl_domain() is mesh
                                 else i for i in keywords["J"].integrals()])
    return keywords | changed, factor


def errors(kind, seed, parameters=None):
    """For the objective, the state and the controls: how far the derivatives are from differences.

    A derivative counts as exact if it lies between the differences to the two sides, as that at a
    kink must. The errors are relative to the result's own size, plus that of its derivative.
    `parameters` replace the draw's own solver parameters.
    """
    drawn = KINDS[kind].draw(seed)
    keywords, factor = with_factor(drawn.certifiable()[0])
    solver = SemismoothNewton(
        (TransientControlProblem if kind == "time" else VariationalControlProblem)(**keywords),
        getattr(drawn, "solver_parameters", None) if parameters is None else parameters)

    with taping() as stop:
        solution = solver.solve()
        values = [solution.objective, size_of(solution.state), size_of(solution.control)]
        values = [value for value in values if value]
        stop()
        reduced = [ReducedFunctional(value, Control(factor)) for value in values]
        adjoints = [float(one.derivative().dat.data_ro[0]) for one in reduced]
        reduced[0].tlm(fd.Function(factor.function_space(), val=1))
        tangents = [value.block_variable.tlm_value for value in values]
        values, sides = np.array(values, float), []
        for step in STEP, -STEP:
            moved = fd.Function(factor.function_space(), val=1 + step)
            sides.append((np.array([one(moved) for one in reduced], float) - values) / step)
    low, high, found = np.min(sides, axis=0), np.max(sides, axis=0), np.array([adjoints, tangents])
    return (abs(found - np.clip(found, low, high)).max(axis=0)
            / (np.abs(values) + abs(low) + np.finfo(float).tiny))


if __name__ == "__main__":
    for number in range(*map(int, ARGUMENTS[1:])):
        try:
            words = " ".join(f"{error:.0e}" for error in errors(ARGUMENTS[0], number))
        except Exception as failure:
            words = f"FAIL {failure!r}"
        fd.PETSc.Sys.Print(f"{number:4d} {KINDS[ARGUMENTS[0]].draw(number).family:20s} {words}")
