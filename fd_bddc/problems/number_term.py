"""The part of the Lagrangian in which ``Real`` controls stand outside any integral.

These are the constraints that are expressions of such controls, and the loads of F that have one in
their weight.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.common.arrays import Floats
from fd_bddc.problems.controls import Symbols
from fd_bddc.problems.form_analysis import substitute_in
from fd_bddc.problems.given import Load
from fd_bddc.problems.sampling import number_values
from fd_bddc.problems.stacking import Stacking
from fd_bddc.problems.terms import Gauge, Kind, Term


class NumberTerm(Term):
    """A `Term` with a single z, which the first rank has.

    Its readings are each load applied to the adjoint, and then the numbers that the term holds.
    """

    def __init__(self, constraints: Expression, loads: Sequence[Load], symbols: Symbols,
                 stacking: Stacking) -> None:
        """`constraints` is Σ λ G over the G that are no integrals. `loads` come with weights."""
        self._loads, self._stacking = [load for load, _ in loads], stacking
        held = {f for e in (constraints, *(weight for _, weight in loads))
                for f in extract_coefficients(e)}
        self._numbers = [i for i, number in enumerate(symbols.numbers) if number in held]
        self._z = [fd.Constant(0.0) for _ in (*loads, *self._numbers)]
        variables = list(map(ufl.variable, self._z))
        numbers = [symbols.numbers[i] for i in self._numbers]
        lagrangian = constraints + sum(
            weight * variable for (_, weight), variable in zip(loads, variables, strict=False))
        kinds = [Kind.ADJOINT] * len(loads) + [
            Kind.MULTIPLIER if n in symbols.multipliers else Kind.CONTROL for n in numbers]
        super().__init__(list(zip(kinds, variables, strict=True)), ufl.zero(), substitute_in(
            lagrangian, dict(zip(numbers, variables[len(loads):], strict=True))))

    def gauge(self) -> Gauge:
        stacking, entries = self._stacking, [np.empty((3, 0))]
        for reading, load in enumerate(self._loads):
            values = _firedrake.values_of(fd.assemble(load))
            unknowns = np.flatnonzero(values)
            entries.append(np.array(np.broadcast_arrays(
                stacking.own[1].start + unknowns, reading, values[unknowns])))
        count = 0 if stacking.comm.rank else 1
        entries += [np.array([[stacking.first_number + number], [reading], [1]])
                    for reading, number in enumerate(self._numbers * count, len(self._loads))]
        return Gauge(stacking.comm, stacking.size, (count, len(self._z)), *np.hstack(entries))

    def _evaluate(self, name: str, expressions: list[Expression], z: Floats) -> Floats:
        for constant, value in zip(self._z, z.ravel(), strict=False):
            constant.assign(value)
        return np.array([number_values(e) for _ in z for e in expressions]).reshape(
            len(z), len(expressions))
