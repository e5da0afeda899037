"""Turns a state equation and an objective that the user has written in UFL into a `Statement`."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh
from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.problems import form_checks
from fd_bddc.problems.clock import series_in, terminals_in
from fd_bddc.problems.conditions import Conditions
from fd_bddc.problems.constraints import CheckedConstraints
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.controls import Controls, Symbols
from fd_bddc.problems.form_analysis import (
    derivative,
    holds,
    substitute,
    substitute_in,
    switches_on,
    total,
)
from fd_bddc.problems.given import Given, load_values
from fd_bddc.problems.interpolations import Interpolations
from fd_bddc.problems.laws import ControlLaw
from fd_bddc.problems.normal_form import addable, as_assembled
from fd_bddc.problems.number_term import NumberTerm
from fd_bddc.problems.point_term import PointTerm
from fd_bddc.problems.pointwise_data import PointwiseData
from fd_bddc.problems.roles import check_roles, places_of
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.stacking import Stacking
from fd_bddc.problems.statement import Arguments, Data, Statement
from fd_bddc.problems.terms import Term
from fd_bddc.problems.time_derivative import has_rate
from fd_bddc.problems.verification import Verifier


@dataclass(frozen=True)
class InTime:
    """What makes a `UserProblem` one step of a problem in time. Its J may then be None."""

    rate: fd.Function
    """The Function that stands for Dt of the state. To a single step it is a datum."""
    final: object
    initial: object
    interpolations: Interpolations


class UserProblem:
    """The checked arguments of a `VariationalControlProblem`, or of one step in time.

    Its *parts* are F, J and each G.
    """

    def __init__(self, F: object, J: object, state: fd.Function, control: object,
                 constraints: object, bcs: object, in_time: InTime | None = None,
                 **pointwise: Any) -> None:
        form_checks.check_state(state)
        named = form_checks.checked_controls(control, state)
        self._state, self._given = state, list(named.values())
        self._V = V = state.function_space()
        self._mesh = V[0].mesh()
        for field in V:
            _firedrake.prepare_halo(field)
        if not in_time:
            _require_steady(F=F, J=J, constraints=constraints, bcs=bcs, **pointwise)
        self._rate: fd.Function | None = in_time.rate if in_time else None
        final, initial = (in_time.final, in_time.initial) if in_time else (None, None)
        self._constraints = CheckedConstraints(constraints, self._mesh)
        self._absent = Given("J", ufl.Form([]))
        self._parts = [Given("F", F), self._absent if in_time and J is None else Given("J", J),
                       *self._constraints.functionals]
        parts = self._parts + [Given("final", final) for _ in range(final is not None)]
        self._interpolations = in_time.interpolations if in_time else Interpolations()
        self._parameters = _firedrake.quadrature_parameters()
        self._points: list[list[tuple[Mesh, Expression]]] = []
        self._forms = self._as_assembled([self._checked(part, {"the state": state} | named)
                                          for part in parts], parts)
        self._conditions = Conditions(bcs, V)
        check_roles(self._parts, self._conditions.given, state, named, self._rate, initial)
        places, self._boundary = places_of(
            named, {part.name: form for part, form in zip(parts, self._forms, strict=True)},
            state, initial)
        self._controls = Controls(self._mesh, places, len(self._constraints.owners),
                                  isinstance(control, list | tuple))
        self.pointwise = data = PointwiseData(V, self._controls, self._given, **pointwise)
        if not is_scalar_p1(V) and (data.bounds_state or data.gamma and not data.gamma.uniform):
            raise ValueError("state_bounds and gamma need a scalar P1 state on simplices. For "
                             "another, write a penalty into J, such as max_value(y - y_b, 0)**2.")
        if not data.bounds_state and all({state, self._rate}.isdisjoint(part.coefficients())
                                         for part in parts[1:]):
            raise ValueError("J does not hold the state. Write it with the Function that you pass "
                             "as state.")
        #: The terminals of the data. The state or a control among them counts with its values.
        self._in_data = set(terminals_in([data.inputs, self._conditions.given]))
        if state in set(terminals_in(data.inputs)):
            warnings.warn("A cost or a bound holds the state. It counts with the values that it "
                          "has before the solve, and does not follow the solution. To tie a "
                          "control to the state, use constraints or a penalty in J.", stacklevel=6)
        self.loads, self.controlled_loads = self._parts[0].split_loads(self._given)
        self._inputs = [[part.integrals, part.loads, part.number,
                         [(i.integrand(), i.ufl_domain()) for i in part.points]] for part in parts]

    def statement(self, nullspace: object) -> Statement:
        controls, symbols, pointwise = self._controls, Symbols(self._controls), self.pointwise
        own = self._own(symbols)
        numbers = self._numbers(symbols, own)
        F, J, *constraints = self._forms[:len(self._parts)]
        objective, fixed, moved, *constraints = (
            self._on_own_cells(form, symbols) for form in addable(
                [substitute(form, own) for form in (J, *self._split(F), *constraints)],
                self._boundary, self._mesh))
        statement = Statement(
            self._V, controls, self._conditions, self._state, symbols, objective, fixed + moved,
            read=self._read, uniform_alpha=pointwise.uniform_alpha,
            uniform_gamma=pointwise.uniform_gamma, has_groups=pointwise.has_groups,
            inputs=Arguments(
                self._mesh, (self._inputs[0], self._conditions.given),
                (self._inputs[1:], pointwise.inputs, [b.given for b in self._constraints.bounds]),
                tuple(f for f in (self._state, *self._given) if f not in self._in_data)),
            bounds=self._constraints.bounds,
            loads=tuple((load, substitute_in(weight, own))
                        for load, weight in self._parts[0].loads),
            numbers=numbers,
            constraints=tuple(constraints), owners=tuple(self._constraints.owners.tolist()),
            terms=self._terms(symbols, own, numbers),
            nullspace=form_checks.null_vectors(nullspace, self._V),
            verify=Verifier(self._parts, self._state, self._given, controls,
                            self._constraints.owners, self._parameters))
        if self._rate is None:
            warn_if_powerless(statement, self._read().fixed)
        return statement

    def final_statement(self, step: Statement) -> Statement | None:
        """The cost at the end of time, as the objective of a statement with no equation."""
        if len(self._forms) == len(self._parts):
            return None
        symbols, own = step.symbols, self._own(step.symbols)
        final, = addable([substitute(self._forms[-1], own)], self._boundary, self._mesh)
        stacking = Stacking(self._V, self._controls)
        return replace(
            step, objective=self._on_own_cells(final, symbols), equation=ufl.Form([]),
            constraints=(), owners=(), loads=(), numbers=ufl.zero(), verify=None, terms=tuple(
                PointTerm(points, ufl.replace(integrand, own), ufl.zero(), self._state, symbols,
                          stacking, self._interpolations)
                for points, integrand in self._points[-1]))

    def control_law(self) -> ControlLaw:
        return self.pointwise.control_law(self._constraints.read()[1])

    def load(self) -> Values:
        return load_values(self.loads)

    def offsets(self) -> Floats:
        return self._constraints.read()[0]

    def first_control(self) -> Floats | None:
        """The values of the user's controls. They are NaN for one that has none to use."""
        comm, places, firsts = self._V.comm, self._controls.places, list[Any]()
        for place, values in zip(places, map(_firedrake.values_of, self._given), strict=True):
            usable = (not (isinstance(place, ControlSpace) and place.on_boundary)
                      and anywhere(comm, values) and not anywhere(comm, ~np.isfinite(values)))
            firsts.append(values if usable else np.nan)
        return np.array(self._controls.joined(firsts)) if any(map(np.ndim, firsts)) else None

    def _own(self, symbols: Symbols) -> dict[fd.Function, Expression]:
        return {u: symbols[p] for u, p in zip(self._given, self._controls.places, strict=True)}

    def _checked(self, part: Given, unknowns: dict[str, fd.Function]) -> ufl.Form:
        """The integrals over the mesh, with a Function for each interpolation."""
        if part is self._absent:
            self._points.append([])
            return part.integrals
        interpolations, rank = self._interpolations, int(part is self._parts[0])
        form = interpolations.replace(part.integrals)
        form_checks.check_points(part, unknowns)
        self._points.append([
            (integral.ufl_domain(), interpolations.at_points(integral.integrand(),
                                                             list(unknowns.values())))
            for integral in part.points])
        form_checks.check_form(part, form, self._points[-1], rank, unknowns,
                               interpolations.operands())
        if self._rate in part.coefficients() and (
                self._rate not in form.coefficients() or self._rate in interpolations.operands()
                or any(self._rate in extract_coefficients(f) for _, f in self._points[-1])):
            raise ValueError(f"{part.name} has a time derivative at points, or in an "
                             "interpolation. Use Dt only in integrals over the mesh.")
        form_checks.check_loads(part, rank, unknowns)
        part.warn_if_confined()
        return form

    def _as_assembled(self, forms: list[ufl.Form], parts: list[Given]) -> list[ufl.Form]:
        # A macroelement in only some kernels would split the rules of all that is added to them.
        as_points = not all(_firedrake.is_macro(self._state)) and any(
            any(_firedrake.is_macro(f)) for form in forms for f in form.coefficients())
        return [total(as_assembled(one, self._parameters, as_points) for one in part.forms(form))
                for part, form in zip(parts, forms, strict=True)]

    def _split(self, F: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
        """F as the sum of a form that holds no control, and a rest that is kept small."""
        changes = {fd.Function(u.function_space()): u for u in self._given}
        linear = total(derivative(F, u, change) for change, u in changes.items())
        if not (holds(linear, *self._given) or switches_on(F, *self._given)):
            return (substitute(F, {u: ufl.zero(*u.ufl_shape) for u in self._given}),
                    substitute(linear, changes))
        fixed, moved = ([i for i in F.integrals() if holds(ufl.Form([i]), *self._given) == wanted]
                        for wanted in (False, True))
        return ufl.Form(fixed), ufl.Form(moved)

    def _on_own_cells(self, form: ufl.Form, symbols: Symbols) -> ufl.Form:
        """The form, made fit to hold the DG0 controls on the boundary."""
        boundary = self._boundary
        on_facets = [u for u in symbols.fields
                     if boundary and u.function_space().mesh() is boundary.mesh]
        return total(boundary.on_own_cells(one) if boundary and holds(one, *on_facets) else one
                     for one in (ufl.Form([integral]) for integral in form.integrals()))

    def _weights(self, symbols: Symbols) -> list[Expression]:
        """Each part's factor in the Lagrangian: 1 for F and J, and for a G its multipliers."""
        owners = self._constraints.owners
        return [1, 1] + [sum((symbols.multipliers[k] for k in np.flatnonzero(owners == number)),
                             ufl.zero()) for number in range(len(self._parts) - 2)]

    def _numbers(self, symbols: Symbols, own: dict[fd.Function, Expression]) -> Expression:
        """The Lagrangian's terms that are expressions of numbers alone."""
        return sum((weight * substitute_in(part.number, own) for weight, part
                    in zip(self._weights(symbols), self._parts, strict=True)), ufl.zero())

    def _terms(self, symbols: Symbols, own: dict[fd.Function, Expression],
               numbers: Expression) -> tuple[Term, ...]:
        weights, zero = self._weights(symbols), ufl.zero()
        #: For each VertexOnlyMesh, the integrand of J, and that of the rest of the Lagrangian.
        integrands: dict[Mesh, list[Expression]] = defaultdict(lambda: [zero, zero])
        for number, (weight, pairs) in enumerate(zip(weights, self._points, strict=False)):
            for points, integrand in pairs:
                integrands[points][number != 1] += weight * ufl.replace(integrand, own)
        loads = [(load, substitute_in(weight, own)) for load, weight in self.controlled_loads]
        if not (integrands or loads or numbers != 0):
            return ()
        stacking = Stacking(self._V, self._controls)
        terms: list[Term] = [
            PointTerm(points, J, rest, self._state, symbols, stacking, self._interpolations)
            for points, (J, rest) in integrands.items()]
        if loads or numbers != 0:
            terms.append(NumberTerm(numbers, loads, symbols, stacking))
        return tuple(terms)

    def _read(self) -> Data:
        self._interpolations.refresh()
        return Data(self.control_law(), self.pointwise.state_law(), *self._conditions.read(),
                    first_state=_firedrake.values_of(self._state),
                    first_control=self.first_control(), load=self.load(), offsets=self.offsets())


def _require_steady(**arguments: object) -> None:
    for name, given in arguments.items():
        if has_rate(given) or series_in(given):
            raise ValueError(f"{name} holds {'Dt' if has_rate(given) else 'a Series'}, but a "
                             "VariationalControlProblem is steady. Use TransientControlProblem, "
                             "with its keywords time and times.")


def warn_if_powerless(statement: Statement, fixed: Indices, rate: fd.Function | None = None,
                      moments: Callable[[], Iterable[object]] = lambda: [None]) -> None:
    """Warn of each control on a part of the domain whose term in F is zero there.

    In time, `moments` moves the forms to each step in turn. A control need only act in one.
    """
    V, symbols = statement.V, statement.symbols
    places: Sequence[Any] = [place for place in statement.controls.fields
                             if place.on_boundary or place.region is not None]
    if not places:
        return
    state, free = fd.Function(V), fd.Function(V)
    noise: Floats = np.random.default_rng(0).uniform(1, 2, len(_firedrake.values_of(state)))
    _firedrake.set_values(state, noise)
    noise[fixed] = 0
    _firedrake.set_values(free, noise)
    symbols.set_fields(1.0)
    symbols.set_numbers(1.0)
    for place in places:
        change = fd.Function(place.space)
        effect = substitute(derivative(statement.equation, symbols[place], change), {
            statement.state: state, fd.TestFunction(V): free, change: fd.TestFunction(place.space),
            **({} if rate is None else {rate: state})})
        if not any(anywhere(V.comm, fd.assemble(effect).dat.data_ro) for _ in moments()):
            warnings.warn(f"The control cannot act: F holds it on {place}, where its term is zero "
                          "or bcs fix the state. Change F or bcs.", stacklevel=6)
