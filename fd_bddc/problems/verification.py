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

# The first step of a difference in the state, over the state's size. The same serves a control,
# but if the Lagrangian is affine in that, its first step is its whole size.
_STEP = 1e-7
# The effect of the control's step over that of the state's, where they are taken together. It is no
# round number, so that an error in one derivative does not cancel the same error in the other.
_BALANCE = -1.37
# Rough terms may far exceed both effects. They count for at most so many times the state's.
_LARGEST_SIZE = 10
# The relative errors that stand for round-off, in a row of F and in the long sum that is J.
_IN_ROWS, _IN_SUM = 1e-13, 1e-11
# The share of noise in a direction. Through it a difference of F shows the size of the terms that
# cancel in each row, and with that their round-off.
_ROUGHNESS = 0.02
# That noise repeats after this prime number of unknowns, which saves drawing it.
_PERIOD = 10007


class WrongAnswer(RuntimeError):
    """The solver's equations are not those of the user's forms."""


@dataclass(frozen=True)
class Rows:
    """What a solver makes of the problem at a point (y, p, u), on the rank's own unknowns."""

    equation: Floats
    """F(y, u), with the load. It is zero at Dirichlet unknowns."""
    adjoint: Floats
    """J_y + Σ λ G_y + F_yᵀ p, without the state's multiplier. It is zero there too."""
    control: Floats
    """J_u + Σ λ G_u + F_uᵀ p: integrals, and not means. For each multiplier λ it is G."""
    is_affine: bool = True
    """Whether that is the same for all controls, and owes nothing to J."""


class Verifier:
    """`Statement.verify`. It compares, so the point need not solve anything."""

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
                 rows: Rows) -> float:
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
        # Norms of F's rows that are surely round-off, going by the differences.
        noise = np.zeros(len(self._norms(equation)))

        def difference(y: Floats, u: Floats, step: float | None) -> Floats:
            """The change of each pᵢ Fᵢ. With its relative `step` it also tells of the noise."""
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

        # Terms can also cancel where differences do not see it. That takes a new kernel to find.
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
        """The forms must stand where the functional has this value."""
        if functional.number == 0 and not (gap := abs(value - ours)) <= 1e-9 * abs(value) and (
                np.isnan(gap) or gap > self._forms.round_off(functional, _IN_SUM)):
            _fail(f"{functional.name} is {value:.12g}, where the solver has {ours:.12g}")

    def _norms(self, row: Floats) -> Floats:
        """One for each component, since each may have its own unit."""
        return np.sqrt(self._comm.allreduce(np.array(
            [row[part] @ row[part] for field in self._fields for part in field])))

    def _direction(self, components: list[slice], values: Floats,
                   dual: Floats) -> tuple[Floats, float]:
        """A positive change of some components, each of its own size, and 1 if any has a size.

        It follows the dual variable and the values, so it is smooth. Its effects then add up over
        the mesh, where those of noise would cancel and sink into round-off.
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
