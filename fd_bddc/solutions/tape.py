"""Puts a solve on pyadjoint's tape, so that no gradient silently leaves it out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import AdjFloat, Block, OverloadedType, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from ufl.corealg.traversal import traverse_unique_terminals

from fd_bddc import _firedrake
from fd_bddc.common.collective import anywhere
from fd_bddc.solutions.controls import each
from fd_bddc.solutions.frames import Frames

if TYPE_CHECKING:
    from fd_bddc.solutions.solution import Solution


def recorded(solution: "Solution", inputs: Iterable[object]) -> "Solution":
    """The solution, as the output of a block that reads `inputs`, if pyadjoint is taping.

    The inputs are a problem's arguments as the user gave them.
    """
    if not annotate_tape():
        return solution
    block = _OptimalControlBlock(solution.state.function_space().comm)
    for taped in (found for given in inputs for found in _taped_parts(given)):
        block.add_dependency(taped, no_duplicates=True)
    get_working_tape().add_block(block)
    block.originals = [_numbers(d.saved_output) for d in block.get_dependencies()]
    solution = replace(
        solution, objective=AdjFloat(solution.objective),
        state_violation=AdjFloat(solution.state_violation),
        constraint_multipliers=tuple(map(AdjFloat, solution.constraint_multipliers)),
        costs=solution.costs and {name: AdjFloat(cost) for name, cost in solution.costs.items()})
    # Frames are made later, one by one. Each is then taped as a copy of this output.
    witness = None if solution.times is None else solution.state[0]
    for member in witness, *vars(solution).values(), *(solution.costs or {}).values():
        for output in each(member):
            if isinstance(output, OverloadedType):
                block.add_output(output.create_block_variable())
            elif isinstance(output, Frames):
                output.on_making = partial(record_copy, witness)
    return solution


def record_copy(control: fd.Function, copy: fd.Function) -> None:
    """If pyadjoint is taping, tell it that a copy of a solution's control depends on that."""
    if annotate_tape():
        block = _OptimalControlBlock(control.comm)
        block.add_dependency(control)
        block.originals = [_numbers(control)]
        get_working_tape().add_block(block)
        block.add_output(copy.create_block_variable())


def _taped_parts(given: object) -> list[OverloadedType]:
    """The objects in an argument that pyadjoint follows."""
    if isinstance(given, Mapping):
        return _taped_parts(list(given.values()))
    if isinstance(given, tuple | list):
        return [found for part in given for found in _taped_parts(part)]
    if isinstance(given, ufl.form.BaseForm):
        return _taped_parts([c for c in given.coefficients() if c is not given]) or (
            [given] if isinstance(given, OverloadedType) else [])
    if isinstance(given, fd.DirichletBC):
        return _taped_parts(_firedrake.boundary_value(given))
    parts = traverse_unique_terminals(given) if isinstance(given, ufl.core.expr.Expr) else [given]
    return [part for part in parts if isinstance(part, OverloadedType)]


def _numbers(value: object) -> np.ndarray:
    """A copy of the rank's values of a Function, a mesh or a number."""
    value = getattr(value, "coordinates", value)
    return np.array(_firedrake.values_of(value) if hasattr(value, "dat") else value)


class _OptimalControlBlock(Block):
    """It refuses derivatives, and a replay with other inputs.

    pyadjoint asks for neither if the solve only made data for the rest of the tape.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__()
        self._comm = comm
        self.originals: list[np.ndarray] = []

    def __str__(self) -> str:
        return "SemismoothNewton.solve"

    def prepare_recompute_component(self, inputs: Sequence[object], _: object) -> None:
        if anywhere(self._comm, [not np.array_equal(_numbers(now), before)
                                 for now, before in zip(inputs, self.originals, strict=True)]):
            self._refuse()

    def recompute_component(self, inputs: object, block_variable: BlockVariable,
                            *_: object) -> None:
        """The outputs keep their values."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError(
            "pyadjoint cannot differentiate or replay SemismoothNewton.solve, whose data depend "
            "on the Control. Use finite differences, or to treat the solution as fixed, solve "
            "inside `with stop_annotating():`.")

    evaluate_adj_component = evaluate_tlm_component = evaluate_hessian_component = _refuse
