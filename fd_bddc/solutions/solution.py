"""The result of a solve."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh, Space
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.laws import CONTROL_SETS, NO_SET, STATE_SETS
from fd_bddc.solutions import own_mesh, paraview, storage
from fd_bddc.solutions.active_sets import ActiveSets
from fd_bddc.solutions.controls import as_given, by_name, each, is_real, list_length, names
from fd_bddc.solutions.frames import Frames

#: The keys of `Solution.costs`.
COSTS = ("misfit", "control", "sparsity", "penalty")
_METHODS = ("newton", "interior point")
_MOST_SHOWN = 8  # A longer row of numbers is printed with its middle left out.


@dataclass(frozen=True)
class Step:
    """The record of one Newton step."""

    residual: float
    """The relative residual of the optimality system after the step."""
    step_length: float
    """The share of Newton's step that was taken. It is 0 if the step was refused."""
    linear_iterations: int
    """The Krylov iterations of all the step's linear solves."""
    method: str = "newton"
    """"newton", or "interior point" for the method that takes over where the line search crawls."""
    linear_solver: str = "unknown"
    """The solver of the step's linear system: "bddc", "mumps", "sweeps" for a problem in time, or
    the name of the one that you chose. It is "unknown" if an older file does not say."""

    def __str__(self) -> str:
        return (f"residual {self.residual:.3e}, step {self.step_length:<5.3g}, "
                f"{self.linear_iterations:2d} linear iterations"
                + ("" if self.method == "newton" else f" ({self.method})"))


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """An optimal control, or an iterate on the way to it. A later solve leaves it alone.

    If the problem's control is a list, `control`, `multiplier` and `active_sets` are tuples in its
    order.
    """

    state: fd.Function
    adjoint: fd.Function
    control: fd.Function | tuple[fd.Function, ...]
    multiplier: fd.Function | tuple[fd.Function, ...]
    """μ = p̄ − α(u − u_d). For each value of the control, p̄ is minus the derivative of J, F(y; p)
    and the constraints' terms, divided by the value's weight: the size of its cell, say."""
    objective: float
    """The value of the whole objective, including the penalty for the state's bounds."""
    state_violation: float
    """The largest distance of the state beyond its bounds. It falls with γ, and is zero if γ is."""
    active_sets: ActiveSets | tuple[ActiveSets, ...]
    """Indicator Functions. The control is at its "lower" or "upper" bound, held at "zero", or
    free and "positive" or "negative". The state is beyond "state_lower" or "state_upper", or
    if γ = 0 is held there."""
    history: tuple[Step, ...]
    """A record of each Newton step."""
    state_multiplier: fd.Function | None = None
    """λ, the multiplier of the state's bounds: positive at the upper, and negative at the lower.
    It is None only for a file of format 1 whose state exceeds its bounds."""
    constraint_multipliers: tuple[float, ...] = ()
    """A number for each of the problem's constraints: positive where its upper bound acts."""
    costs: dict[str, float] | None = None
    """The terms whose sum is `objective`: "misfit" for J, "control" for α, "sparsity" for β, and
    "penalty" for γ. It is None only for a file of format 1 or 2."""
    times: np.ndarray | None = None
    """None, unless this is a `SolutionInTime`."""

    def _functions(self) -> dict[str, fd.Function]:
        functions = {"state": self.state, "adjoint": self.adjoint,
                     **by_name("control", self.control), **by_name("multiplier", self.multiplier),
                     "state_multiplier": self.state_multiplier}
        return {name: f for name, f in functions.items() if f is not None}

    def control_on(self, mesh: Mesh) -> Expression | tuple[Expression, ...]:
        """The control, to stand in forms on `mesh`: ``replace(F, {u: solution.control_on(mesh)})``.

        `mesh` is the state's, or one that was made in the same way, as is the original of a loaded
        solution's. A DG0 control on the boundary gives an expression for ``ds`` integrals, which is
        zero where the control does not act. Any other gives a Function with the control's element.
        A list of controls gives a tuple. A control that changes in time gives a sequence, with an
        entry for each step. Collective.
        """
        state_mesh = self.state.function_space()[0].mesh()
        return as_given((own_mesh.control_on(u, state_mesh, mesh) for u in each(self.control)),
                        list_length(self.control) > 0)

    def write_vtk(self, filename: str | os.PathLike[str]) -> None:
        """Write the fields and active sets to a ``.pvd`` file for ParaView.

        Those of a DG0 control on the boundary go to ``<name>_boundary.pvd``. A Real control is
        written as a constant field, and with its multiplier and sets to ``<name>_numbers.pvd``.
        For a list of controls the names end in the position, as in "control_0" and "upper_0".
        A solution in time gives a series, with its snapshot at each of its times.
        """
        with stop_annotating():
            paraview.write_vtk(filename, self._series(), by_name("control", self.control))

    def _series(self) -> Iterator[tuple[float | None, dict[str, fd.Function]]]:
        """Each time, or None, with the Functions that ParaView gets for it."""
        functions = self._functions()
        for stem in CONTROL_SETS:
            functions |= {name: sets[stem]
                          for name, sets in by_name(stem, self.active_sets).items()}
        functions |= {name: each(self.active_sets)[0][name] for name in STATE_SETS}
        yield None, functions

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Save the solution with its mesh, as a CheckpointFile.

        If that fails, an earlier file of the same name stays as it was.
        """
        functions = self._functions()
        for name, sets in by_name("control_sets", self.active_sets).items():
            functions[name] = sets.numbered_control()
        functions["state_sets"] = each(self.active_sets)[0].numbered_state()
        history = {field.name: [getattr(step, field.name) for step in self.history]
                   for field in fields(Step)}
        history["method"] = [_METHODS.index(method) for method in history["method"]]
        solvers = "\n".join(history.pop("linear_solver"))
        attributes = {
            "objective": self.objective, "state_violation": self.state_violation, **history,
            "linear_solvers": solvers, "list_length": list_length(self.control),
            "constraint_multipliers": [float(value) for value in self.constraint_multipliers],
            "costs": [float(self.costs[name]) for name in COSTS] if self.costs else []}
        with stop_annotating():
            storage.save(filename, functions, attributes, self._arrays())

    def _arrays(self) -> dict[str, np.ndarray]:
        """What a file keeps beside the fields and the numbers that every solution has."""
        return {}

    @classmethod
    def load(cls, filename: str | os.PathLike[str], comm: MPI.Comm = fd.COMM_WORLD) -> "Solution":
        """Read what `save` wrote, on any number of ranks. It can be an ``initial_guess``.

        A solution in time comes back as a `SolutionInTime`.
        """
        from fd_bddc.solutions.in_time import SolutionInTime  # It imports this module.

        functions, saved = storage.load(filename, comm)
        if "times" in saved:
            return SolutionInTime._restored(functions, saved)
        state_sets = functions["state_sets"]
        if "state_multiplier" not in functions and not anywhere(
                comm, state_sets.dat.data_ro != NO_SET):
            functions["state_multiplier"] = fd.Function(state_sets.function_space(),
                                                        name="state_multiplier")
        return (Solution if cls is SolutionInTime else cls)(
            **restored_fields(functions, saved, ActiveSets))

    def __repr__(self) -> str:
        """A summary. It does not communicate, so one rank alone may print it."""
        lines = [f"Solution with objective {self.objective:.12g}"]
        if self.times is not None:
            lines[0] += (f", in {len(self.times) - 1} time step{'s' * (len(self.times) > 2)} from "
                         f"t = {self.times[0]:.6g} to {self.times[-1]:.6g}")
        if self.history:
            mean = np.mean([step.linear_iterations for step in self.history])
            lines.append(f"  {len(self.history)} Newton steps of {mean:.1f} linear iterations each,"
                         f" to the residual {self.history[-1].residual:.1e}")
        if numbers := self._real_controls():
            lines.append(f"  {numbers}")
        if self.constraint_multipliers:
            lines.append("  constraint multipliers "
                         + _row([f"{value:.4g}" for value in self.constraint_multipliers]))
        if self.state_violation:
            lines.append(f"  the state exceeds its bounds by up to {self.state_violation:.3g}; "
                         "a smaller gamma lowers this, and gamma=0 ends it")
        return "\n".join(lines)

    def _real_controls(self) -> str:
        """The values of the Real controls as text, or in time their ranges. It may be empty."""
        controls: tuple[fd.Function | Frames, ...] = each(self.control)
        entries = []
        for position, control in enumerate(controls):
            if is_real(control.function_space()):
                name = f"control[{position}]" if list_length(self.control) else "control"
                if isinstance(control, Frames):
                    low, high = f"{control.values.min():.4g}", f"{control.values.max():.4g}"
                    entries.append(f"{name} = {low} throughout" if low == high
                                   else f"{name} between {low} and {high}")
                    continue
                row = _row([f"{value:.4g}" for value in _firedrake.values_of(control)])
                entries.append(f"{name} = ({row})" if control.ufl_shape else f"{name} = {row}")
        return _row(entries)


def restored_fields(functions: Mapping[str, Any], saved: Mapping[str, Any],
                    make_sets: Callable[..., object]) -> dict[str, Any]:
    """The keyword arguments that every `Solution` takes, from what `storage.load` has read.

    `make_sets` is the class of the active sets.
    """
    length = int(saved["list_length"])

    def by_control(stem: str, convert: Callable[[Any], object] = lambda item: item) -> object:
        return as_given((convert(functions[name]) for name in names(stem, length)), length > 0)

    def codes(sets: fd.Function | Frames) -> tuple[Space, np.ndarray]:
        return sets.function_space(), (sets.values.astype(np.int8) if isinstance(sets, Frames)
                                       else _firedrake.values_of(sets))

    columns = [saved[field.name].tolist() for field in fields(Step)[:-1]]
    solvers = str(saved.get("linear_solvers", "")).splitlines()  # Older files lack them.
    history = zip(*columns, solvers or [Step.linear_solver] * len(columns[0]), strict=True)
    costs, state_codes = [float(cost) for cost in saved["costs"]], codes(functions["state_sets"])
    return dict(
        state=functions["state"], adjoint=functions["adjoint"],
        control=by_control("control"), multiplier=by_control("multiplier"),
        objective=float(saved["objective"]), state_violation=float(saved["state_violation"]),
        active_sets=by_control("control_sets", lambda sets: make_sets(*codes(sets), *state_codes)),
        history=tuple(Step(residual, step_length, iterations, _METHODS[method], solver)
                      for residual, step_length, iterations, method, solver in history),
        state_multiplier=functions.get("state_multiplier"),
        constraint_multipliers=tuple(map(float, saved["constraint_multipliers"])),
        costs=dict(zip(COSTS, costs, strict=True)) if costs else None)


def _row(entries: list[str]) -> str:
    if len(entries) > _MOST_SHOWN:
        entries = [*entries[:3], "...", *entries[-3:]]
    return ", ".join(entries)
