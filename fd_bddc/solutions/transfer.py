"""Carries a solution to another mesh or space, where it is the initial guess."""

from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.solutions.control_guess import ControlGuess
from fd_bddc.solutions.controls import each
from fd_bddc.solutions.interpolation import PiecewiseLinear, interpolated
from fd_bddc.solutions.solution import Solution

#: A mesh's topological and geometric dimension, and the shape of each field of a state on it.
_Shapes = tuple[tuple[int, int], list[tuple[int, ...]]]


class Guess:
    """A steady solution as an initial guess, ready to be carried to another mesh or space.

    The meshes need not be nested, nor distributed alike.
    """

    def __init__(self, *functions: fd.Function, arrays_only: bool = False) -> None:
        """The `functions` share one space. With `arrays_only`, scalar P1 ones free their mesh."""
        V = functions[0].function_space()
        require_finite(V.comm, map(_firedrake.values_of, functions))
        self._layout = layout_of(V)
        self._linear = PiecewiseLinear(functions) if is_scalar_p1(V) else None
        self._functions = () if self._linear and arrays_only else functions
        self._controls: list[ControlGuess] = []
        #: Whether the state exceeds its bounds. The excess over γ then gives its multiplier.
        self.penalised = False
        self.constraint_multipliers: tuple[float, ...] = ()

    @classmethod
    def of(cls, solution: Solution, arrays_only: bool = False) -> "Guess":
        """A solution's state, adjoint and controls, and the state's multiplier unless it is
        zero."""
        if solution.times is not None:
            raise ValueError("initial_guess is a solution in time, and the problem is steady. Give "
                             "one of its snapshots, such as initial_guess.snapshot(-1), or None.")
        functions, multiplier = [solution.state, solution.adjoint], solution.state_multiplier
        if multiplier is not None and anywhere(multiplier.comm, multiplier.dat.data_ro):
            functions.append(multiplier)
        guess = cls(*functions, arrays_only=arrays_only)
        guess.penalised = solution.state_violation > 0
        mesh = solution.state.function_space()[0].mesh()
        guess._controls = [
            ControlGuess([control], sets.codes, mesh, arrays_only) for control, sets
            in zip(each(solution.control), each(solution.active_sets), strict=True)]
        if solution.constraint_multipliers:
            guess.constraint_multipliers = tuple(map(float, solution.constraint_multipliers))
            require_finite(mesh.comm, guess.constraint_multipliers)
        return guess

    @event("NewtonTransfer")
    def controls_on(self, spaces: Sequence[Space]) -> list[Floats | None]:
        """Each control's values in the space at the same position of `spaces`. Collective.

        They are the rank's own unknowns, and need not vanish where the new control does not act.
        None stands for a control that is missing, has another kind or shape than its space, or
        cannot be carried there. Call this before `on`.
        """
        found = [self._controls[position].on(U) if position < len(self._controls) else None
                 for position, U in enumerate(spaces)]
        if spaces:
            require_finite(spaces[0].comm, [values for values in found if values is not None])
        return [None if rows is None else rows[0] for rows in found]

    @event("NewtonTransfer")
    def on(self, V: Space) -> list[Floats]:
        """The rank's own unknowns of each function in V.

        It can be called only once. It frees the guess's arrays, which would else last through the
        whole solve.
        """
        linear, functions, self._linear, self._functions = self._linear, self._functions, None, ()
        self._controls = []
        require_layout(V, self._layout, can_be_carried=bool(functions) or is_scalar_p1(V))
        if linear and is_scalar_p1(V):
            return list(linear.on(V).T)
        return [np.concatenate([interpolated(part, field) for part, field
                                in zip(function.subfunctions, V, strict=True)])
                for function in functions]


def layout_of(V: Space) -> _Shapes:
    """The dimensions of a space's mesh, and the shapes of its fields."""
    mesh = V[0].mesh()
    return ((mesh.topological_dimension, mesh.geometric_dimension),
            [field.value_shape for field in V])


def require_layout(V: Space, of_guess: _Shapes, can_be_carried: bool = True) -> None:
    """Refuse a guess whose state does not fit V."""
    if layout_of(V)[0] != of_guess[0]:
        raise ValueError("initial_guess lives on a mesh of another dimension. Give a solution "
                         "on a mesh of the same domain.")
    if layout_of(V) != of_guess or not can_be_carried:
        raise ValueError("initial_guess has a state of another kind than the problem's. Give a "
                         "solution with the same fields, or None.")


def require_finite(comm: MPI.Comm, arrays: Iterable[ArrayLike]) -> None:
    if anywhere(comm, [not np.isfinite(values).all() for values in arrays]):
        raise ValueError("initial_guess holds a NaN or an infinity. Give another, or None.")
