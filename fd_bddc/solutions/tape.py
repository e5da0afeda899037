"""Puts the parts of a solution on pyadjoint's tape, as the outputs of one block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NoReturn

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.fingerprint import fingerprint
from fd_bddc.problems.statement import Arguments
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import each
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.taped_copies import TapedFrames
from fd_bddc.solutions.taped_inputs import TapedInputs, values_as

if TYPE_CHECKING:
    from fd_bddc.solutions.solution import Solution


@dataclass(frozen=True)
class Key:
    """Names a part of a solution: an attribute, and a position or a key within it."""

    attribute: str
    item: int | str | None = None


class ResultBlock(Block):
    """Its outputs are the parts of a solution. It refuses derivatives, and other inputs.

    pyadjoint asks for neither if the solution is only a datum for the rest of the tape.
    """

    def __init__(self, inputs: TapedInputs, name: str) -> None:
        """`name` is what the user has called."""
        super().__init__()
        self.inputs, self._name = inputs, name
        #: The values of the inputs, and those of the outputs that belong to them.
        self.values = self._recorded = inputs.values()
        self.results: dict[Key, Floats] = {}

    def __str__(self) -> str:
        return self._name

    def record(self, solution: "Solution") -> "Solution":
        """Go on the tape. Returns the solution, with numbers that pyadjoint can follow."""
        for taped in self.inputs.taped:
            self.add_dependency(taped)
        get_working_tape().add_block(self)
        with self.inputs.holding(self.values):  # Asking for a mesh's saved output may move it.
            self._saved = [fingerprint(values_as(variable.output, variable.saved_output))
                           for variable in self.get_dependencies()]
        solution = replace(
            solution, objective=AdjFloat(solution.objective),
            state_violation=AdjFloat(solution.state_violation),
            constraint_multipliers=tuple(map(AdjFloat, solution.constraint_multipliers)),
            costs=solution.costs and {name: AdjFloat(x) for name, x in solution.costs.items()})
        self.results = results_of(solution)
        for part in _parts(solution).values():
            output = TapedFrames.of(part) if isinstance(part, Frames) else part
            self.add_output(output.create_block_variable())
        return solution

    def replay(self, values: Sequence[Floats]) -> dict[Key, Floats]:
        """The `results` for other values of the inputs."""
        self._refuse()

    def prepare_recompute_component(self, inputs: Sequence[object], _: object) -> None:
        values = list(map(self._present, range(len(inputs)), inputs))
        if anywhere(self.inputs.comm, [not np.array_equal(now, before, equal_nan=True)
                                       for now, before in zip(values, self.values, strict=True)]):
            self.results, self.values = self.replay(values), values

    def recompute_component(self, inputs: object, variable: BlockVariable, position: int,
                            _: object) -> Any:
        return made_like(variable.output, list(self.results.values())[position])

    def _present(self, position: int, saved: object) -> Floats:
        """An input's values for a replay.

        pyadjoint does not see a change that was made through ``dat``, or while it was paused. So
        an input that the replay has left alone keeps the values that the solve really read.
        """
        variable = self.get_dependencies()[position]
        values = values_as(variable.output, saved)
        is_new = variable.is_control or anywhere(self.inputs.comm,
                                                 fingerprint(values) != self._saved[position])
        return values if is_new else self._recorded[position]

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError(
            f"pyadjoint cannot differentiate or replay {self._name}, whose data depend on the "
            "Control. It can do so for SemismoothNewton.solve, and for Firedrake's solve. To treat "
            "this result as fixed, ask for it inside `with stop_annotating():`.")

    prepare_evaluate_adj: Callable[..., Any] = _refuse
    prepare_evaluate_tlm: Callable[..., Any] = _refuse
    prepare_evaluate_hessian: Callable[..., Any] = _refuse


def recorded_as_fixed(solution: "Solution", name: str, arguments: Arguments) -> "Solution":
    """If pyadjoint is taping, record a result whose derivative raises."""
    if not annotate_tape():
        return solution
    return ResultBlock(TapedInputs(arguments), name).record(solution)


def results_of(solution: "Solution") -> dict[Key, Any]:
    """A copy of the values of each part: a number, or the rank's own unknowns in a flat array."""
    return {key: float(part) if isinstance(part, float) else np.array(
        part.values if isinstance(part, Frames) else _firedrake.values_of(part), float).ravel()
        for key, part in _parts(solution).items()}


def made_like(output: Any, values: Any) -> Any:
    """A new object of the same kind as an output of the block, with these values."""
    if isinstance(output, TapedFrames):
        return TapedFrames(values.reshape(output.values.shape))
    if isinstance(output, fd.Function):
        return as_function(output.function_space(), values, output.name())
    return AdjFloat(values)


def gradient_values(gradient: Any, like: Any) -> Any:
    """What pyadjoint has gathered for an output, in the form of that output's `results`."""
    if isinstance(gradient, list):
        return TapedFrames.summed(gradient).ravel()
    return _firedrake.values_of(gradient) if np.ndim(like) else float(gradient)


def _parts(solution: "Solution") -> dict[Key, Any]:
    parts = {Key(name): getattr(solution, name) for name in (
        "state", "adjoint", "state_multiplier", "objective", "state_violation")}
    for name in "control", "multiplier", "constraint_multipliers":
        parts |= {Key(name, k): part for k, part in enumerate(each(getattr(solution, name)))}
    parts |= {Key("costs", name): cost for name, cost in (solution.costs or {}).items()}
    return {key: part for key, part in parts.items() if part is not None}
