"""All that a solve reads of the user's objects, for pyadjoint's tape."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, stop_annotating

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.clock import series_in, terminals_in
from fd_bddc.problems.datum import describe
from fd_bddc.problems.statement import Arguments


class TapedInputs:
    """The Functions, Cofunctions, Constants, meshes and taped numbers that a problem holds."""

    def __init__(self, given: Arguments) -> None:
        mesh, placeholders = given.mesh, given.placeholders
        arguments = given.of_equation, given.others
        self.comm, self._series = mesh.comm, series_in(arguments)
        data = [terminal for terminal in terminals_in(
            [arguments, [series.functions for series in self._series]])
            if isinstance(terminal, fd.Function | fd.Cofunction | fd.Constant)
            and not any(terminal is other for other in placeholders)
            and not any(_firedrake.shares_values(terminal, series) for series in self._series)]
        meshes = [space.mesh() for datum in data if not isinstance(datum, fd.Constant)
                  for space in datum.function_space()]
        self._conditions = [(bc, _firedrake.boundary_value(bc))
                            for bc in _among(arguments, fd.DirichletBC)]
        #: What pyadjoint is to follow.
        self.taped: list[Any] = _unique([*data, mesh, *meshes, *_among(
            [arguments, self._conditions], fd.MeshGeometry | AdjFloat)])
        # A first guess may decide which minimum is found, and the scale of the unknowns.
        self._guesses = [(other, copied_values(other)) for other in placeholders]
        if any(isinstance(datum, fd.Function) and datum.function_space().component is not None
               for datum in data):
            raise ValueError("The problem holds a component f.sub(i) of a vector Function, which "
                             "pyadjoint cannot put on its tape. Write f[i], or solve inside `with "
                             "stop_annotating():`.")

    def values(self) -> list[Floats]:
        """A copy of the present values of each of the `taped`."""
        return [copied_values(given) for given in self.taped]

    @contextmanager
    def holding(self, values: Sequence[Floats]) -> Iterator[None]:
        """Give the `taped` these values for a while, and all else its values of the beginning."""
        given = [*zip(self.taped, values, strict=True), *self._guesses]
        before = [(one, copied_values(one)) for one, _ in given]
        conditions = [(bc, _firedrake.boundary_value(bc)) for bc, _ in self._conditions]
        try:
            self._assign(given, self._conditions)
            yield
        finally:
            self._assign(before, conditions)

    def _assign(self, given: Sequence[tuple[Any, Floats]],
                conditions: Sequence[tuple[fd.DirichletBC, object]]) -> None:
        """What has its values already is not touched, so that nothing is made anew for it."""
        with stop_annotating():
            for one, values in given:
                is_same = np.array_equal(copied_values(one), values, equal_nan=True)
                if anywhere(self.comm, not is_same):
                    if isinstance(one, float):
                        raise no_derivative_by(one)
                    _firedrake.set_values(getattr(one, "coordinates", one), values)
            for bc, value in conditions:
                if _firedrake.boundary_value(bc) is not value:
                    bc.set_value(value)
            for series in self._series:
                series.move_to(series.times[0])


def no_derivative_by(given: Any) -> NotImplementedError:
    """The error for an input that depends on the Control, but is no Function or Cofunction."""
    if isinstance(given, fd.MeshGeometry):
        return NotImplementedError(
            "SemismoothNewton.solve has no derivative by the coordinates of a mesh, which depend "
            "on the Control. Write the change of shape into F and J as a Function, on a mesh that "
            "stays as it is.")
    return NotImplementedError(
        f"SemismoothNewton.solve has no derivative by the {type(given).__name__} "
        f"{describe(given)}, which depends on the Control. Assign it to a "
        'Function(FunctionSpace(mesh, "R", 0)), and give the problem that.')


def copied_values(given: Any) -> Floats:
    """A copy of the rank's values of a Function, a Cofunction, a Constant, a mesh or a number."""
    if isinstance(given, float):
        return np.array([float(given)])
    return np.array(_firedrake.values_of(getattr(given, "coordinates", given)))


def values_as(original: Any, value: Any) -> Floats:
    """`copied_values` of what the tape holds for an input. For a field, that may be one number."""
    if isinstance(original, fd.Function | fd.Cofunction) and not (
            type(value) is type(original) and value.function_space() == original.function_space()):
        value = type(original)(original.function_space()).assign(value)
    return copied_values(value)


def _among(arguments: object, kind: Any) -> Iterator[Any]:
    """The objects of a class in nested lists and dicts."""
    if isinstance(arguments, kind):
        yield arguments
    elif isinstance(arguments, Mapping | list | tuple):
        for item in arguments.values() if isinstance(arguments, Mapping) else arguments:
            yield from _among(item, kind)


def _unique(objects: Iterable[Any]) -> list[Any]:
    return list({id(one): one for one in objects}.values())
