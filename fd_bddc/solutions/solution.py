"""The result of a solve."""

import os
from dataclasses import dataclass, fields

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.laws import NO_SET
from fd_bddc.solutions import own_mesh, storage
from fd_bddc.solutions.active_sets import ActiveSets

_FIELDS = ("state", "adjoint", "control", "multiplier", "state_multiplier")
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
    linear_solver: str = "unknown"
    """Which made the step: "bddc", "mumps", or the name that you gave another. An older file may
    not tell."""

    def __str__(self) -> str:
        return (f"residual {self.residual:.3e}, step {self.step_length:<5.3g}, "
                f"{self.linear_iterations:2d} linear iterations"
                + ("" if self.method == "newton" else f" ({self.method})"))


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An optimal control, or an iterate on the way to it. A later solve leaves it alone."""

    state: fd.Function
    adjoint: fd.Function
    control: fd.Function
    multiplier: fd.Function
    """μ = p̄ − α(u − u_d), with p̄ the mean of −F_u(y; p) on each cell of the control."""
    objective: float
    """The penalty for the state bounds included."""
    state_violation: float
    """How far the state exceeds its bounds, at most. It falls with γ, and is zero if γ is."""
    active_sets: ActiveSets
    """Indicator Functions. The control is at its "lower" or "upper" bound, held at "zero", or
    free and "positive" or "negative". The state is beyond "state_lower" or "state_upper", or
    if γ = 0 is held there."""
    history: tuple[Step, ...]
    state_multiplier: fd.Function | None = None
    """λ, the multiplier of the state's bounds: positive at the upper, and negative at the lower.
    It is None only for a file of format 1 whose state exceeds its bounds."""

    def _functions(self) -> dict[str, fd.Function]:
        return {name: f for name in _FIELDS if (f := getattr(self, name)) is not None}

    def control_on(self, mesh: Mesh) -> Expression:
        """The control, to stand in forms on `mesh`: ``replace(F, {u: solution.control_on(mesh)})``.

        `mesh` is the state's, or one that was made in the same way, as is the original of a loaded
        solution's. A control in cells gives a DG0 Function. One on the boundary gives an expression
        for ``ds`` integrals, which is zero where the control does not act. Collective.
        """
        return own_mesh.control_on(self.control, self.state.function_space()[0].mesh(), mesh)

    def write_vtk(self, filename: str | os.PathLike[str]) -> None:
        """Write the fields and active sets to a ``.pvd`` file for ParaView.

        Those of a boundary control go to a second file, ``<name>_boundary.pvd``.
        """
        storage.write_vtk(filename, [*self._functions().values(), *self.active_sets.values()])

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Save all of it, with its mesh, as a CheckpointFile. A failure spares an earlier file."""
        functions = self._functions() | self.active_sets.numbered()
        history = {field.name: [getattr(step, field.name) for step in self.history]
                   for field in fields(Step)}
        history["method"] = [_METHODS.index(method) for method in history["method"]]
        solvers = "\n".join(history.pop("linear_solver"))
        storage.save(filename, functions, {
            "objective": self.objective, "state_violation": self.state_violation, **history,
            "linear_solvers": solvers})

    @classmethod
    def load(cls, filename: str | os.PathLike[str], comm: MPI.Comm = fd.COMM_WORLD) -> "Solution":
        """Read what `save` wrote, on any number of ranks. It can be an ``initial_guess``."""
        functions, saved = storage.load(filename, comm)
        control_sets, state_sets = functions.pop("control_sets"), functions.pop("state_sets")
        if "state_multiplier" not in functions and not anywhere(
                comm, state_sets.dat.data_ro != NO_SET):
            functions["state_multiplier"] = fd.Function(state_sets.function_space(),
                                                        name="state_multiplier")
        columns = [saved[field.name].tolist() for field in fields(Step)[:-1]]
        solvers = str(saved.get("linear_solvers", "")).splitlines()  # Older files lack them.
        history = zip(*columns, solvers or [Step.linear_solver] * len(columns[0]), strict=True)
        return cls(
            **functions, objective=float(saved["objective"]),
            state_violation=float(saved["state_violation"]),
            active_sets=ActiveSets(
                control_sets.function_space(), _firedrake.values_of(control_sets),
                state_sets.function_space(), _firedrake.values_of(state_sets)),
            history=tuple(Step(residual, length, iterations, _METHODS[method], solver)
                          for residual, length, iterations, method, solver in history))

    def __repr__(self) -> str:
        """A summary. It does not communicate, so one rank alone may print it."""
        lines = [f"Solution with objective {self.objective:.12g}"]
        if self.history:
            mean = np.mean([step.linear_iterations for step in self.history])
            lines.append(f"  {len(self.history)} Newton steps of {mean:.1f} linear iterations each,"
                         f" to the residual {self.history[-1].residual:.1e}")
        if self.state_violation:
            lines.append(f"  the state exceeds its bounds by up to {self.state_violation:.3g}; "
                         "a smaller gamma lowers this, and gamma=0 ends it")
        return "\n".join(lines)
