"""The Lagrangian of a steady problem, or of one time step, as a function of its data too."""

from collections.abc import Collection, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms import extract_coefficients

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton.sensitivity.chain import Chain
from fd_bddc.newton.sensitivity.graph import NodeValues, accumulate
from fd_bddc.newton.sensitivity.symbolic import CompiledUFL
from fd_bddc.problems.controls import Symbols
from fd_bddc.problems.form_analysis import substitute_in
from fd_bddc.problems.lagrangian_integrals import LagrangianIntegrals
from fd_bddc.problems.point_term import PointTerm
from fd_bddc.problems.statement import Statement

#: The entry of a tangent's result that holds the change of L itself.
VALUE = "value"
_STACKED = "state", "adjoint", "control"


class Lagrangian:
    """L = J + F(p) + Σ λG, whose *unknowns* are "state", "rate", "adjoint" and "control".

    Its second derivatives are symmetric. So the tangent and the adjoint both need only `gradient`:
    one with a direction in the data, and the other with a direction in the unknowns.
    """

    def __init__(self, statement: Statement, rate: fd.Function | None, chain: Chain) -> None:
        self._chain, self._controls, V = chain, statement.controls, statement.V
        self._symbols = symbols = Symbols(statement.controls)
        self._fields = {name: fd.Function(V) for name in ("state", "rate", "adjoint")}
        own = {statement.state: self._fields["state"], fd.TestFunction(V): self._fields["adjoint"],
               **({} if rate is None else {rate: self._fields["rate"]}),
               **dict(zip(statement.symbols.functions, symbols.functions, strict=True))}
        form = LagrangianIntegrals(statement, own, symbols.multipliers).whole
        # A load's term is its weight times its inner product with the adjoint, which is a number.
        self._loads = [(load, fd.Function(fd.FunctionSpace(V[0].mesh(), "R", 0)))
                       for load, _ in statement.loads]
        numbers = statement.numbers + sum(
            weight * product for (_, weight), (_, product)
            in zip(statement.loads, self._loads, strict=True))
        #: A load's own values matter only if its weight can change.
        self._are_weighted = [bool(extract_coefficients(weight)) for _, weight in statement.loads]
        self._terms = [term for term in statement.terms if isinstance(term, PointTerm)]
        directions: dict[fd.Function, fd.Function] = {}
        self._parts = [CompiledUFL(part, directions) for part in (
            form, substitute_in(numbers, own), *(term.integral for term in self._terms))]

    def read(self) -> None:
        """Take note of the sensors as they are now."""
        self._gauges = [(term.readings, term.gauge()) for term in self._terms]

    def gradient(self, point: NodeValues, direction: NodeValues, weight: float,
                 names: Collection[str], is_tangent: bool, length: float = 1.0) -> NodeValues:
        """The derivatives of weight × L + L′(direction) at a point, by the unknowns in `names`.

        For a tangent the direction includes the chain's changes of the data, and the result has
        the `VALUE` L′(direction) too. Otherwise the chain is given the derivatives by the data,
        times the `length` of a time step.
        """
        chain, data = self._chain, self._data()
        loads = [_firedrake.values_of(fd.assemble(load)) if is_weighted else 0.0
                 for (load, _), is_weighted in zip(self._loads, self._are_weighted, strict=True)]
        for function, values in self._values(point, loads).items():
            _firedrake.set_values(function, values)
        changes, load_changes = self._values(direction, loads), [0.0] * len(loads)
        if is_tangent:
            load_changes = [chain.change(load) for load, _ in self._loads]
            accumulate(changes, {function: chain.change(function) for function in data} | {
                product: self._dot(change, point["adjoint"]) for (load, product), change
                in zip(self._loads, load_changes, strict=True) if chain.varies(load)})
        products = [product for load, product in self._loads
                    if "adjoint" in names or not is_tangent and chain.varies(load)]
        wanted = [*self._functions(names), *products, *([] if is_tangent else data)]
        slopes = self._slopes(products, {}, 1.0)
        found = self._slopes(wanted, changes, weight)
        result = self._by_unknown(found, names)
        for (load, product), values, change in zip(self._loads, loads, load_changes, strict=True):
            first, second = (part.get(product, [0.0])[0] for part in (slopes, found))
            if "adjoint" in names:
                accumulate(result, {"adjoint": second * values + first * change})
            if not is_tangent:
                chain.pull(load, length * (second * point["adjoint"]
                                           + first * direction.get("adjoint", 0.0)))
        if is_tangent:
            result[VALUE] = float(sum(np.sum(part.along(changes).value()) for part in self._parts))
        else:
            for function in filter(found.__contains__, data):
                chain.pull(function, length * found[function])
        return result

    def varies(self) -> bool:
        """Whether it depends on the chain's inputs."""
        return bool(self._data()) or any(self._chain.varies(load) for load, _ in self._loads)

    def _data(self) -> list[fd.Function]:
        """The Functions in the parts that depend on the chain's inputs."""
        return list(filter(self._chain.varies, dict.fromkeys(
            function for part in self._parts for function in part.functions)))

    def _slopes(self, wanted: Sequence[fd.Function], changes: dict[fd.Function, Any],
                weight: float) -> dict[fd.Function, Floats]:
        """The derivatives of weight × L + L′(changes) by the Functions that the parts hold."""
        found: dict[fd.Function, Floats] = {}
        for part in self._parts:
            for symbolic, factor in (part, weight), (part.along(changes), 1.0):
                accumulate(found, {function: symbolic.gradient(function, factor)
                                   for function in wanted
                                   if factor and function in symbolic.functions})
        return found

    def _values(self, unknowns: NodeValues, loads: Sequence[Values]) -> dict[fd.Function, Any]:
        """The values that some unknowns give to the parts' Functions, for those that get any."""
        controls, symbols = self._controls, self._symbols
        values = {self._fields[name]: unknowns[name] for name in self._fields if name in unknowns}
        if "control" in unknowns:
            values |= {function: unknowns["control"][controls.entries[place]]
                       for place, function in zip(controls.fields, symbols.fields, strict=True)}
            values |= dict(zip(symbols.numbers, controls.numbers_of(unknowns["control"])[:, None],
                               strict=True))
        if "adjoint" in unknowns:
            values |= {product: self._dot(load, unknowns["adjoint"])
                       for (_, product), load in zip(self._loads, loads, strict=True)}
        if self._gauges and any(name in unknowns for name in _STACKED):
            stacked = np.concatenate([unknowns.get(name, np.zeros(size))
                                      for name, size in zip(_STACKED, self._sizes, strict=True)])
            values |= {readings: np.pad(gauge.read(stacked), [(0, 0), (0, 1)]).ravel()
                       for readings, gauge in self._gauges}
        return values

    def _functions(self, names: Collection[str]) -> list[fd.Function]:
        """The Functions in the parts that these unknowns set, but for the loads' products."""
        return [*(function for name, function in self._fields.items() if name in names),
                *(self._symbols.functions if "control" in names else ()),
                *(readings for readings, _ in self._gauges if names)]

    def _by_unknown(self, slopes: dict[fd.Function, Floats], names: Collection[str]) -> NodeValues:
        """The transpose of `_values`, but for the loads' products."""
        controls, symbols = self._controls, self._symbols
        stacked = np.zeros(sum(self._sizes))
        for readings, gauge in self._gauges:
            if readings in slopes:
                width = readings.function_space().block_size
                gauge.add_transpose(slopes[readings].reshape(-1, width)[:, :-1], stacked)
        result: NodeValues = dict(zip(_STACKED, np.split(stacked, np.cumsum(self._sizes[:2])),
                                      strict=True))
        accumulate(result, {name: slopes[function] for name, function in self._fields.items()
                            if function in slopes})
        for place, function in zip(controls.fields, symbols.fields, strict=True):
            result["control"][controls.entries[place]] += slopes.get(function, 0.0)
        result["control"] += controls.with_numbers(
            0.0, np.array([slopes.get(number, [0.0])[0] for number in symbols.numbers]))
        return {name: values for name, values in result.items() if name in names}

    @property
    def _sizes(self) -> list[int]:
        return [len(_firedrake.values_of(self._fields["state"]))] * 2 + [self._controls.size]

    def _dot(self, load: Any, adjoint: Floats) -> Floats:
        return np.array([self._controls.comm.allreduce(float(np.sum(load * adjoint)))])
