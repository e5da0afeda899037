"""The result of a solve."""

import os
from dataclasses import dataclass, fields
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc.optimisation import storage
from fd_bddc.optimisation.active_sets import (
    NO_SET,
    ActiveSets,
    ControlLaw,
    StateLaw,
    as_function,
    in_blocks,
    pointwise,
)
from fd_bddc.optimisation.system import Iterate, OptimalitySystem

_FIELDS = ("state", "adjoint", "control", "multiplier")
_METHODS = ("newton", "interior point")


@dataclass(frozen=True)
class Step:
    """The record of one Newton step."""

    residual: float
    """The relative residual of the optimality system after the step."""
    step_length: float
    linear_iterations: int
    method: str = "newton"
    """Or "interior point", which takes over where the line search crawls."""

    def __str__(self) -> str:
        return (f"residual {self.residual:.3e}, step {self.step_length:<5.3g}, "
                f"{self.linear_iterations:2d} linear iterations"
                + ("" if self.method == "newton" else f" ({self.method})"))


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An optimal control, or an iterate on the way to it. A later solve leaves it alone."""

    state: Any
    adjoint: Any
    control: Any
    multiplier: Any
    """μ = p̄ − αu, with p̄ the adjoint's mean on each cell of the control."""
    objective: float
    """The penalty for the state bounds included."""
    state_violation: float
    """How far the state exceeds its bounds, at most. It falls with γ, and is not zero."""
    active_sets: ActiveSets
    """Indicator Functions. The control is at its "lower" or "upper" bound, held at "zero", or
    free and "positive" or "negative". The state is beyond "state_lower" or "state_upper"."""
    history: tuple[Step, ...]

    @classmethod
    def _from_iterate(cls, system: OptimalitySystem, iterate: Iterate,
                      history: list[Step]) -> "Solution":
        V, U = system.problem.V, system.problem._control.space
        control_sets, state_sets = system.sets(iterate)
        state, control, multiplier = (fd.Function(space, name=name) for space, name in (
            (V, "state"), (U, "control"), (U, "multiplier")))
        y = pointwise(StateLaw.__call__, system.state_law, iterate.z, out=state.dat.data_wo)
        u = pointwise(ControlLaw.__call__, system.control_law, iterate.mean,
                      out=control.dat.data_wo)
        pointwise(lambda law, mean, u, sets: np.where(sets == NO_SET, 0, mean - law.alpha * u),
                  system.control_law, iterate.mean, u, control_sets, out=multiplier.dat.data_wo)
        violation = max(in_blocks(lambda law, y: abs(law.excess(y)).max(initial=0),
                                  system.state_law, y))
        return cls(
            state=state, adjoint=as_function(V, iterate.adjoint, "adjoint"),
            control=control, multiplier=multiplier, objective=system.objective(iterate),
            state_violation=system.comm.allreduce(float(violation), MPI.MAX),
            active_sets=ActiveSets(U, control_sets, V, state_sets), history=tuple(history))

    def write_vtk(self, filename: str | os.PathLike[str]) -> None:
        """Write the fields and active sets to a ``.pvd`` file for ParaView.

        Those of a boundary control go to a second file, ``<name>_boundary.pvd``.
        """
        storage.write_vtk(filename, [*(getattr(self, name) for name in _FIELDS),
                                     *self.active_sets.values()])

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Save all of it, with its mesh, as a CheckpointFile. A failure spares an earlier file."""
        functions = {name: getattr(self, name) for name in _FIELDS} | self.active_sets.numbered()
        history = {field.name: [getattr(step, field.name) for step in self.history]
                   for field in fields(Step)}
        history["method"] = [_METHODS.index(method) for method in history["method"]]
        storage.save(filename, functions, {
            "objective": self.objective, "state_violation": self.state_violation, **history})

    @classmethod
    def load(cls, filename: str | os.PathLike[str], comm: Any = fd.COMM_WORLD) -> "Solution":
        """Read what `save` wrote, on any number of ranks. It can be an ``initial_guess``."""
        functions, saved = storage.load(filename, comm)
        control_sets, state_sets = functions.pop("control_sets"), functions.pop("state_sets")
        history = zip(*(saved[field.name].tolist() for field in fields(Step)), strict=True)
        return cls(
            **functions, objective=float(saved["objective"]),
            state_violation=float(saved["state_violation"]),
            active_sets=ActiveSets(control_sets.function_space(), control_sets.dat.data_ro,
                                   state_sets.function_space(), state_sets.dat.data_ro),
            history=tuple(Step(residual, length, iterations, _METHODS[method])
                          for residual, length, iterations, method in history))

    def __repr__(self) -> str:
        """A summary. It does not communicate, so one rank alone may print it."""
        lines = [f"Solution with objective {self.objective:.12g}"]
        if self.history:
            mean = np.mean([step.linear_iterations for step in self.history])
            lines.append(f"  {len(self.history)} Newton steps of {mean:.1f} linear iterations each,"
                         f" to the residual {self.history[-1].residual:.1e}")
        if self.state_violation:
            lines.append(f"  the state exceeds its bounds by up to {self.state_violation:.3g}; "
                         "a smaller gamma lowers this")
        return "\n".join(lines)
