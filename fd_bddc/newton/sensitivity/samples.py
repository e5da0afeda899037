"""The derivatives of the data that Newton holds as arrays, such as α, the bounds and the bcs.

Each is sampled from an expression. Here that sampling is written as something that UFL can
differentiate: an interpolation, or a weighted mean over cells or facets.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Space
from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.newton.sensitivity.chain import Chain, entries_of
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.places import Place, VertexSpace
from fd_bddc.problems.pointwise_data import PointwiseData
from fd_bddc.problems.sampling import is_scalar_p1, lumped
from fd_bddc.problems.statement import Statement

#: The data that have an entry for each unknown of the controls. The others have the state's.
OF_CONTROLS = "alpha", "beta", "target", "lower", "upper", "offsets"


@dataclass(frozen=True)
class _Sample:
    """Some entries of an array are a factor times the values of a quantity of the `Chain`."""

    quantity: Any
    entries: slice | Indices
    factor: Callable[[], Values] = lambda: 1.0
    is_number: bool = False
    """Whether all ranks have the quantity's values, while only the first has the entries."""


class Samples:
    """The sampled data of a steady problem, or of one step at the present time, by name."""

    def __init__(self, statement: Statement, pointwise: PointwiseData, chain: Chain) -> None:
        V, controls = statement.V, statement.controls
        self._chain, self._comm = chain, V.comm
        self._sizes = len(_firedrake.values_of(statement.state)), controls.size
        self._V, self._conditions = V, statement.conditions.given
        #: For each name, its expressions, each with the function that makes its sample from it.
        self._data: dict[str, list[tuple[Expression, Callable[[Expression], _Sample]]]] = (
            defaultdict(list))
        self._samples: dict[tuple[str, int, Expression], _Sample] = {}
        for place, data in zip(controls.places, pointwise.of_controls, strict=True):
            for name, datum in data.items():
                self._data[name].append((datum.expression, partial(
                    _of_control, place=place, entries=controls.entries[place])))
        for k, datum in enumerate(statement.bounds, controls.multiplier_entries.start):
            self._data["offsets"].append((datum.expression,
                                          partial(_number, entries=slice(k, k + 1))))
        for name, datum in pointwise.of_state.items():
            self._data[name].append((datum.expression, partial(_mean, V=V) if name == "gamma" else
                                     partial(_tightest, V=V, is_upper=name == "state_upper")))
        if statement.target:
            self._data["tracked"].append((statement.target.expression, partial(_mean, V=V)))

    def varying(self) -> list[str]:
        """The names of those that depend on the chain's inputs."""
        # A condition may have been given another value since the last call.
        self._data["bcs"] = [
            (_value_of(bc), partial(_of_condition, V=self._V, conditions=self._conditions[number:]))
            for number, bc in enumerate(self._conditions)]
        return [name for name in self._data if self.expressions(name)]

    def size(self, name: str) -> int:
        """The length of a datum's array."""
        return self._sizes[name in OF_CONTROLS]

    def expressions(self, name: str) -> list[Expression]:
        """Those of a datum that depend on the chain's inputs."""
        return [expression for expression, _ in self._data[name] if self._chain.varies(expression)]

    def change(self, name: str) -> Floats:
        """How a datum's array changes with the chain's inputs."""
        result = np.zeros(self.size(name))
        for sample in self._varying_samples(name):
            change = sample.factor() * self._chain.change(sample.quantity)
            if not (sample.is_number and self._comm.rank):
                result[sample.entries] += change
        return result

    def pull(self, name: str, gradient: Floats) -> None:
        """The transpose of `change`. The chain gathers the result."""
        for sample in self._varying_samples(name):
            own = sample.factor() * gradient[sample.entries]
            self._chain.pull(sample.quantity, self._comm.bcast(own) if sample.is_number else own)

    def _varying_samples(self, name: str) -> list[_Sample]:
        found = []
        for number, (expression, make) in enumerate(self._data[name]):
            if self._chain.varies(expression):
                if (key := (name, number, expression)) not in self._samples:
                    self._samples[key] = make(expression)
                found.append(self._samples[key])
        return found


def _number(expression: Expression, entries: slice) -> _Sample:
    return _Sample(expression, entries, is_number=True)


def _interpolated(expression: Expression, space: Space) -> Any:
    is_own = isinstance(expression, fd.Function) and expression.function_space() == space
    return expression if is_own else fd.interpolate(expression, space)


def _inverse(weights: ufl.Form, repeats: int = 1) -> Floats:
    return 1 / _firedrake.values_of(fd.assemble(weights)).repeat(repeats)


def _of_control(expression: Expression, place: Place, entries: slice) -> _Sample:
    """As ``place.sample`` does it."""
    if place.shape and not expression.ufl_shape:
        expression = ufl.as_vector([expression] * place.components)
    if isinstance(place, VertexSpace) and is_scalar_p1(place.scalars):
        return _mean(expression, place.space, entries)
    if isinstance(place, ControlSpace) and place.on_boundary:
        weights = place.integral(fd.TestFunction(place.scalars), degree=1)
        return _Sample(place.integral(fd.inner(expression, fd.TestFunction(place.space)), degree=1),
                       entries, lambda: _inverse(weights, place.components))
    if isinstance(place, ControlSpace | VertexSpace):
        return _Sample(_interpolated(expression, place.space), entries)
    return _number(expression, entries)


def _mean(expression: Expression, V: Space, entries: slice = slice(None)) -> _Sample:
    """As `at_vertices` does it: the mean over the cells around each vertex."""
    v, measure = fd.TestFunction(V), lumped(V.mesh())
    weights = (sum(v) if V.value_shape else v) * measure
    return _Sample(fd.inner(expression, v) * measure, entries, lambda: _inverse(weights))


def _tightest(expression: Expression, V: Space, is_upper: bool) -> _Sample:
    """A bound of the state: the mean over those cells around a vertex in which it is tightest."""
    corners = fd.FunctionSpace(V.mesh(), "DG", 1, variant="equispaced")
    counts, nodes = fd.Function(corners), _firedrake.cell_nodes(corners)
    v, measure = counts * fd.TestFunction(V), lumped(V.mesh())

    def factor() -> Floats:
        values = counts.interpolate(expression).dat.data_ro[nodes]
        tightest = fd.Function(V)
        _firedrake.set_values(tightest, _firedrake.extreme_at_nodes(V, values, lowest=is_upper))
        counts.dat.data_wo[nodes] = values == tightest.dat.data_ro_with_halos[
            _firedrake.cell_nodes(V)]
        return _inverse(v * measure)

    return _Sample(expression * v * measure, slice(None), factor)


def _value_of(bc: fd.DirichletBC) -> Expression:
    value = _firedrake.boundary_value(bc)
    return ufl.as_tensor(value) if isinstance(value, Sequence | np.ndarray) else ufl.as_ufl(value)


def _of_condition(expression: Expression, V: Space,
                  conditions: Sequence[fd.DirichletBC]) -> _Sample:
    """The values of the first of these conditions, where no later one overwrites them."""
    bc, marks = conditions[0], fd.Function(V)
    entries = entries_of(reduce(fd.Function.sub, _firedrake.subspace_path(bc), marks), marks)
    for position, condition in enumerate(conditions):
        condition.set(marks, float(position == 0))
    is_fixed = _firedrake.values_of(marks)[entries]
    return _Sample(_interpolated(expression, bc.function_space().collapse()), entries,
                   lambda: is_fixed)
