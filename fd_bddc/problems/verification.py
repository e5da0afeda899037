"""Checks an answer against F, J and the constraints as the user wrote them.

Each is assembled alone, with nothing changed but the Functions that hold the state and the control.
Their derivatives are differences of these values, since ``derivative`` would make other forms, to
which Firedrake may give other rules and places.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.problems.controls import Controls
from fd_bddc.problems.given import Given
from fd_bddc.problems.slopes import Change, confirms, slope_error
from fd_bddc.problems.user_forms import UserForms

# The first step of a difference in the state or a control, relative to its size. But if the
# Lagrangian is affine in the control, that takes a step of its whole size.
_STEP = 1e-7
# When state and control are stepped together, the control's step gets this multiple of the effect
# of the state's. It is no round number, so that equal errors in the two derivatives do not cancel.
_BALANCE = -1.37
# Such a joint step is judged against the size of its terms. Noise may make these far larger than
# the two effects, so they count as at most this multiple of the state's effect.
_LARGEST_SIZE = 10
# The relative errors that stand for round-off, in a row of F and in the long sum that is J.
_IN_ROWS, _IN_SUM = 1e-13, 1e-11
# The share of noise in a direction. Noise keeps the terms of each row of F from cancelling in a
# difference, which then shows their size, and with that their round-off.
_ROUGHNESS = 0.02
# That noise repeats after this prime number of unknowns, which saves drawing it.
_PERIOD = 10007


class WrongAnswer(RuntimeError):
    """The solver's equations are not those of the user's forms."""


@dataclass(frozen=True)
class SolverResiduals:
    """The solver's own residuals at a point (y, p, u), on the rank's own unknowns."""

    equation: Floats
    """F(y, u), with the load. It is zero at Dirichlet unknowns."""
    adjoint: Floats
    """J_y + Σ λ G_y + F_yᵀ p, without the state's multiplier. It is zero at Dirichlet unknowns."""
    control: Floats
    """J_u + Σ λ G_u + F_uᵀ p, not divided by the entries' areas. For each multiplier λ it is G."""
    is_affine: bool = True
    """Whether `control` is independent of u and has no part from J or a G."""


class Verifier:
    """Compares `SolverResiduals` with the user's forms. The point need not be a solution.

    F and each G are compared by value. The derivatives are tested by finite differences of the
    Lagrangian, in one direction for each field.
    """

    def __init__(self, parts: Sequence[Given], state: fd.Function, given: Sequence[fd.Function],
                 controls: Controls, owners: Indices, parameters: dict[str, Any]) -> None:
        """`parts` are F, J and each G. `owners` names the constraint of each multiplier."""
        self._forms = UserForms(parts, state, given, controls, parameters)
        self._layout, self._owners = controls, owners
        V, self._comm = state.function_space(), state.comm
        #: For each field of the state, and for the control, the unknowns of each component.
        self._fields: list[list[slice]] = []
        start = 0
        for field in V:
            end = start + _firedrake.owned_nodes(field) * field.block_size
            self._fields.append([slice(start + i, end, field.block_size)
                                 for i in range(field.block_size)])
            start = end
        self._controls = {place: [slice(part.start + i, part.stop, place.components)
                                  for i in range(place.components)]
                          for place, part in controls.entries.items()}

    @event("NewtonVerify")
    @no_annotations
    @np.errstate(all="ignore")  # A step may leave the domain of a form.
    def __call__(self, state: Floats, adjoint: Floats, control: Floats, fixed: Indices,
                 rows: SolverResiduals) -> float:
        """The user's J at the state. `fixed` are the Dirichlet unknowns. Collective.

        Raises
        ------
        WrongAnswer
            On every rank, if the user's forms give other `rows`, beyond round-off.
        """
        forms, comm = self._forms, self._comm
        forms.move(state, control)
        layout, owners = self._layout, self._owners
        multipliers, bounded = (layout.numbers_of(values)[layout.count - len(owners):]
                                for values in (control, rows.control))
        weights = np.bincount(owners, multipliers)

        def functionals() -> float:
            return forms.value(forms.J) + sum(weight * forms.value(forms.constraints[k])
                                              for k, weight in enumerate(weights) if weight)

        objective, integrals = forms.value(forms.J), forms.equation()
        start = functionals() if weights.any() else objective
        size = abs(objective) + abs(start - objective)
        for owner, ours in dict(zip(owners, bounded, strict=True)).items():
            self._compare(forms.constraints[owner], forms.value(forms.constraints[owner]), ours)
        equation = integrals + forms.load()
        equation[fixed] = 0
        if anywhere(comm, ~np.isfinite(equation)) or not np.isfinite(objective):
            _fail("F or J is not finite")
        # For each component of F, a norm below which a mismatch is surely round-off. Each
        # difference may raise it.
        noise = np.zeros(len(self._norms(equation)))

        def difference(y: Floats, u: Floats, step: float | None) -> Floats:
            """The change of each pᵢ Fᵢ. If its relative `step` is given, it updates `noise`."""
            forms.move(y, u)
            found = forms.equation() - integrals
            found[fixed] = 0
            if step:
                np.fmax(noise, _IN_ROWS / _ROUGHNESS / step * self._norms(found), out=noise)
            found *= adjoint
            return found

        def in_state(dy: Floats, point: float, step: float) -> Change:
            y = state + step * dy
            terms = difference(y, control, step if point and step == _STEP else None)
            return Change(functionals() - start, terms,
                          comm.allreduce(rows.adjoint @ (y - state)))

        def in_control(du: Floats, point: float, step: float) -> Change:
            u = control + step * du
            terms = difference(state, u, step if point and step == first_step else None)
            return Change(0.0 if rows.is_affine else functionals() - start, terms,
                          comm.allreduce(rows.control @ (u - control)))

        def confirms_both(dy: Floats, du: Floats, point: float) -> bool:
            """Test both derivatives by one assembly of F, which is usually enough.

            The control's step gets an effect like the state's, so that neither hides the other.
            """
            forms.move(y := state + _STEP * dy, None)
            gain = functionals() - start
            step = _BALANCE * gain / np.float64(comm.allreduce(rows.control @ du))
            if not 0 < abs(step) < 1:
                return False
            u = control + step * du
            terms = difference(y, u, max(abs(step), _STEP) if point else None)
            predicted = comm.allreduce(rows.adjoint @ (y - state) + rows.control @ (u - control))
            return confirms(comm, Change(gain, terms, predicted), _LARGEST_SIZE * abs(gain))

        @cache
        def size_of_terms() -> float:
            return comm.allreduce(abs(adjoint) @ abs(integrals))

        errors, first_step = {}, 1 if rows.is_affine else _STEP
        # Numbers may be many, so they move together. So do all controls if F is affine in them.
        groups = [self._controls[place] for place in layout.fields] + [
            [part for place in layout.among_numbers for part in self._controls[place]]]
        directions = [self._direction(group, control, rows.control)
                      for group in ([sum(groups, [])] if rows.is_affine else groups) if group]
        du, u_point = directions[0]
        control_is_due = anywhere(comm, adjoint.any() or rows.control.any())
        for number, components in enumerate(self._fields):
            dy, y_point = self._direction(components, state, adjoint)
            dy[fixed] = 0
            if control_is_due and rows.is_affine and not number and confirms_both(
                    dy, du, y_point * u_point):
                control_is_due = False
                continue
            name = "the state" if len(self._fields) == 1 else f"field {number} of the state"
            errors[f"the adjoint equation for {name}"] = slope_error(
                comm, partial(in_state, dy, y_point), _STEP, y_point,
                size + size_of_terms())
        if control_is_due:
            value = size_of_terms() + (0 if rows.is_affine else size)
            errors["the derivative in the control"] = max(
                slope_error(comm, partial(in_control, du, point), first_step, point, value)
                for du, point in directions)

        # Terms can also cancel in ways that differences do not show. Measuring that round-off takes
        # compiling another form, so it is done only if the estimate above is exceeded.
        gaps = self._norms(equation - rows.equation)
        if not (gaps <= noise).all():
            forms.move(state, control)
            round_off = forms.round_off(forms.F, _IN_ROWS)
            round_off[fixed] = 0
            if np.isnan(gaps).any() or (gaps > noise + self._norms(round_off)).any():
                _fail(f"F differs from the solver's by {np.linalg.norm(gaps):.1e} in norm")
        for name, error in errors.items():
            if error:
                _fail(f"{name} differs from the solver's by a relative {error:.1e}")
        return objective

    def _compare(self, functional: Given, value: float, ours: float) -> None:
        """Raise unless the user's `value` of a functional is `ours`, to within round-off.

        The forms must still be at the point where they gave that value.
        """
        if functional.number == 0 and not (gap := abs(value - ours)) <= 1e-9 * abs(value) and (
                np.isnan(gap) or gap > self._forms.round_off(functional, _IN_SUM)):
            _fail(f"{functional.name} is {value:.12g}, where the solver has {ours:.12g}")

    def _norms(self, row: Floats) -> Floats:
        """The Euclidean norm of each component of a row, since each may have its own unit."""
        return np.sqrt(self._comm.allreduce(np.array(
            [row[part] @ row[part] for field in self._fields for part in field])))

    def _direction(self, components: list[slice], values: Floats,
                   dual: Floats) -> tuple[Floats, float]:
        """A direction for a difference, which is positive in some components and zero in the rest.

        Each component changes by about its own size. The second result is the size of `values` in
        the units of that direction: 1, or 0 if these components are all zero.

        The direction is built from the `dual` variable and the values, so it is smooth. Its effects
        then add up over the mesh, where those of noise would cancel and sink into round-off.
        """
        def largest(array: Floats) -> float:
            return self._comm.allreduce(max(array.max(initial=0), -array.min(initial=0)), MPI.MAX)

        direction, random = np.zeros(len(values)), np.random.default_rng(self._comm.rank)
        sizes = [largest(values[part]) for part in components]
        for part, size in zip(components, sizes, strict=True):
            unit, change = size or max(sizes) or 1, direction[part]
            offsets = unit * (1.5 + _ROUGHNESS * random.random(_PERIOD))
            factor = unit / (largest(dual[part]) or 1)
            for start in range(0, len(change), _PERIOD):  # Short pieces stay in the cache.
                piece = slice(start, start + _PERIOD)
                change[piece] = (offsets[:len(change) - start] + factor * dual[part][piece]
                                 + 0.4 * values[part][piece])
        return direction, float(any(sizes))


def _fail(finding: str) -> NoReturn:
    raise WrongAnswer(
        f"The answer does not hold for the forms as they were given: {finding}. fd_bddc has "
        "misread them, so please report this problem. Meanwhile it may help to give each measure a "
        "degree, and to write regions as indicators in place of markers.")
