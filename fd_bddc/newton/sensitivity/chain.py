"""The chain rule between the user's Functions and what a problem makes of them."""

from collections.abc import Collection, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.newton.sensitivity.graph import accumulate
from fd_bddc.newton.sensitivity.symbolic import CompiledUFL, zeros_like
from fd_bddc.problems.clock import terminals_in
from fd_bddc.problems.given import summands
from fd_bddc.problems.interpolations import source_of
from fd_bddc.problems.sampling import number_values
from fd_bddc.problems.series import Series


class Chain:
    """It takes changes of some of the user's Functions forwards, and gradients back to them.

    A *quantity* is a Function, a Cofunction, a form with a test function, an interpolation, a sum
    of these, or an expression of numbers. A Function is either the user's own, or is made from
    others: it stands for an interpolation, or holds the values of a Series at the present time.
    """

    def __init__(self, series: Sequence[Series]) -> None:
        self._series = series
        self._compiled: dict[Any, CompiledUFL] = {}
        self._directions: dict[fd.Function, fd.Function] = {}
        self.begin(())

    def begin(self, inputs: Collection[Any], changes: Sequence[Floats] = ()) -> None:
        """Start a derivative by these inputs. A tangent also has their changes."""
        self.inputs, self._changes = set(inputs), dict(zip(inputs, changes, strict=False))
        self._varies: dict[Any, bool] = {}
        self._gradients: dict[Any, Floats] = {}

    def varies(self, quantity: Any) -> bool:
        """Whether it depends on one of the inputs."""
        if quantity not in self._varies:
            self._varies[quantity] = any(
                terminal in self.inputs or any(map(self.varies, self._origins(terminal)))
                for terminal in terminals_in(quantity))
        return self._varies[quantity]

    def change(self, quantity: Any) -> Any:
        """How the values of a quantity change with the inputs."""
        if not self.varies(quantity):
            return 0.0
        if quantity in self.inputs:
            return self._changes[quantity]
        if isinstance(quantity, ufl.FormSum):
            return sum(self.change(weight) * _values(part)
                       + number_values(ufl.as_ufl(weight))[0] * self.change(part)
                       for part, weight in summands(quantity))
        if not isinstance(quantity, fd.Function):
            symbolic = self._compile(quantity)
            changes = {f: self.change(f) for f in symbolic.functions if self.varies(f)}
            return np.array(symbolic.along(changes).value())[()]
        if (series := self._series_of(quantity)) is not None:
            whole = sum((share * self.change(function) for function, share in series.shares),
                        zeros_like(series))
            return whole[entries_of(quantity, series)]
        return self.change(source_of(quantity))

    def pull(self, quantity: Any, gradient: Floats) -> None:
        """Add to each input's `gradient` what follows from one by the values of a quantity."""
        if not self.varies(quantity):
            return
        if quantity in self.inputs:
            accumulate(self._gradients, {quantity: gradient})
        elif isinstance(quantity, ufl.FormSum):
            comm = quantity.arguments()[0].function_space().comm
            for part, weight in summands(quantity):
                self.pull(part, number_values(ufl.as_ufl(weight))[0] * gradient)
                self.pull(weight, np.array([comm.allreduce(gradient @ _values(part))]))
        elif not isinstance(quantity, fd.Function):
            symbolic = self._compile(quantity)
            for function in filter(self.varies, symbolic.functions):
                self.pull(function, symbolic.gradient(function, gradient))
        elif (series := self._series_of(quantity)) is not None:
            whole = zeros_like(series)
            whole[entries_of(quantity, series)] = gradient
            for function, share in series.shares:
                self.pull(function, share * whole)
        else:
            self.pull(source_of(quantity), gradient)

    def gradient(self, function: Any) -> Floats:
        """The sum of what `pull` has brought to an input."""
        return self._gradients.get(function, zeros_like(function))

    def _compile(self, quantity: Any) -> CompiledUFL:
        """With the present values in each Function that stands for an interpolation."""
        if quantity not in self._compiled:
            self._compiled[quantity] = CompiledUFL.of(quantity, self._directions)
        for function in self._compiled[quantity].functions:
            if (source := source_of(function)) is not None:
                function.assign(fd.assemble(source))
        return self._compiled[quantity]

    def _origins(self, terminal: Any) -> Sequence[Any]:
        """The quantities from which a terminal is made, at any time."""
        if (series := self._series_of(terminal)) is not None:
            return series.functions
        return [] if (source := source_of(terminal)) is None else [source]

    def _series_of(self, terminal: Any) -> Series | None:
        return next((s for s in self._series if _firedrake.shares_values(terminal, s)), None)


def _values(quantity: Any) -> Floats:
    return _firedrake.values_of(fd.assemble(quantity))


def entries_of(part: fd.Function, whole: fd.Function) -> Indices | slice:
    """Where the unknowns of a field or a component stand among those of the whole Function."""
    if part is whole:
        return slice(None)
    values = _firedrake.values_of(whole).copy()
    _firedrake.set_values(whole, np.arange(len(values)))
    entries = _firedrake.values_of(part).astype(int)
    _firedrake.set_values(whole, values)
    return entries
