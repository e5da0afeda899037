"""Assembles F, J and each G as the user wrote them, at any state and controls."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_base_form_operators

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls import Controls
from fd_bddc.problems.given import Given, load_values
from fd_bddc.problems.places import NumberSpace, Place
from fd_bddc.problems.round_off import disturbance
from fd_bddc.problems.sampling import number_values


class UserForms:
    """The user's forms, with nothing replaced but the Functions of the state and the controls."""

    def __init__(self, parts: Sequence[Given], state: fd.Function, given: Sequence[fd.Function],
                 controls: Controls, parameters: dict[str, Any]) -> None:
        self.F, self.J, *self.constraints = parts
        self._controls, self._parameters = controls, parameters
        self._state = fd.Function(state.function_space())
        stand_ins = [_stand_in(place, u) for place, u in zip(controls.places, given, strict=True)]
        self._setters = [setter for _, setter in stand_ins]
        self._symbols = {state: self._state} | {
            u: symbol for u, (symbol, _) in zip(given, stand_ins, strict=True)}
        self._loads, controlled = self.F.split_loads(given)
        self._controlled = [(load, ufl.replace(weight, self._symbols))
                            for load, weight in controlled]

    def move(self, state: Floats, control: Floats | None) -> None:
        """Set the state, and unless they are None the controls, at which the forms are
        assembled."""
        _firedrake.set_values(self._state, state)
        if control is not None:
            for setter, values in zip(self._setters, self._controls.parts(control), strict=True):
                setter(values)

    def value(self, functional: Given) -> float:
        """The value of J or of a G."""
        return float(sum(assemble() for assemble in self._assemblers[functional])
                     + number_values(ufl.replace(functional.number, self._symbols))[0])

    def equation(self) -> Floats:
        """F on the rank's own unknowns, without the `load`."""
        integrals = reduce(np.add, (_firedrake.values_of(assemble())
                                    for assemble in self._assemblers[self.F]))
        return integrals + load_values(self._controlled) if self._controlled else integrals

    def load(self) -> Values:
        """The terms of F that hold neither the state nor a control, and have no integrand."""
        return load_values(self._loads)

    def round_off(self, given: Given, size: float) -> Any:
        """The change of F's rows, or of a functional, under relative errors of this size."""
        if given is not self.F:
            return sum(fd.assemble(form, form_compiler_parameters=self._parameters)
                       for form in self._disturbed(self._parts(given), size))
        # Loads and sources at points are sums of a few terms, which cancel only with others.
        rest = [load_values([load]) for load in self._controlled] + [
            _firedrake.values_of(assemble()) for assemble in self._sources]
        disturbed = [_firedrake.values_of(self._assembler(form)())
                     for form in self._disturbed(self._in_mesh(given), size)]
        return size * sum(map(np.abs, rest)) + sum(map(np.abs, disturbed))

    @staticmethod
    def _disturbed(forms: list[ufl.Form], size: float) -> list[ufl.Form]:
        return [disturbed for form in forms if (disturbed := disturbance(form, size)).integrals()]

    @cached_property
    def _assemblers(self) -> dict[Given, list[Callable[[], Any]]]:
        return {self.F: list(map(self._assembler, self._in_mesh(self.F))) + self._sources} | {
            given: list(map(self._assembler, self._parts(given)))
            for given in (self.J, *self.constraints)}

    @cached_property
    def _sources(self) -> list[Callable[[], fd.Cofunction]]:
        """An assembler for each source in F's integrals over points.

        Firedrake cannot assemble an interpolated test function there. But it can assemble what
        multiplies that function, and apply the adjoint interpolation to the result.
        """
        sources: list[Callable[[], fd.Cofunction]] = []
        for form in self._at_points(self.F):
            tests = [operator for operator in dict.fromkeys(extract_base_form_operators(form))
                     if extract_arguments(operator.ufl_operands[0])]
            for test in tests:
                weights = ufl.replace(form, {
                    other: fd.TestFunction(test.target_space) if other is test
                    else ufl.zero(*other.ufl_shape) for other in tests})
                sources.append(partial(_spread, test.ufl_operands[0], weights))
        return sources

    def _parts(self, given: Given) -> list[ufl.Form]:
        return self._in_mesh(given) + self._at_points(given)

    def _in_mesh(self, given: Given) -> list[ufl.Form]:
        return [replaced for form in given.forms(given.integrals)
                if (replaced := ufl.replace(form, self._symbols)).integrals()]

    def _at_points(self, given: Given) -> list[ufl.Form]:
        return [ufl.replace(ufl.Form([integral]), self._symbols) for integral in given.points]

    def _assembler(self, form: ufl.Form) -> Callable[[], Any]:
        return _firedrake.assembler(form, form_compiler_parameters=self._parameters)


def _spread(operand: Expression, weights: ufl.Form) -> fd.Cofunction:
    return fd.assemble(fd.interpolate(operand, fd.assemble(weights)))


def _stand_in(place: Place, control: fd.Function) -> tuple[Expression, Callable[[Floats], None]]:
    """An expression to stand for a control in the forms, and a function that sets its values."""
    if isinstance(place, NumberSpace):
        constant = fd.Constant(np.zeros(place.shape))
        return constant, lambda values: constant.assign(values.reshape(place.shape))
    if isinstance(place, ControlSpace) and place.on_boundary:
        mesh = control.function_space().mesh()
        on_facets = _firedrake.FacetValues(mesh, "exterior_facet", place.shape)
        facets = _firedrake.parent_facets(place.mesh, mesh)
        assert facets is not None
        nodes = _firedrake.cell_nodes(place.space)[:, 0]
        return on_facets.expression, lambda values: on_facets.set(
            facets, values.reshape(-1, *place.shape)[nodes])
    function = fd.Function(control.function_space())
    return function, partial(_firedrake.set_values, function)
