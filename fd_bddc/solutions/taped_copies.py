"""Functions that are copied from a solution after the solve, as blocks on pyadjoint's tape."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import Block, OverloadedType, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import is_real
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.taped_inputs import values_as

#: A gradient by `TapedFrames`. Each item has the number of a frame, that of all frames, and the
#: gradient by that one. pyadjoint adds gradients with +=, which joins such lists.
FrameGradients = list[tuple[int, int, Floats]]


class TapedFrames(OverloadedType):
    """What stands for all the `Frames` of one field on the tape. Its values never change."""

    def __init__(self, values: Floats) -> None:
        super().__init__()
        self.values = values

    @classmethod
    def of(cls, frames: Frames) -> "TapedFrames":
        """From now on, each Function that the frames make is recorded as a copy of one row."""
        taped = cls(frames.values)
        frames.on_making = partial(_record_frame, taped)
        return taped

    @staticmethod
    def summed(gradients: FrameGradients) -> Floats:
        """With a row for each frame."""
        _, count, first = gradients[0]
        rows = np.zeros((count, len(first)))
        for number, _, gradient in gradients:
            rows[number] += gradient
        return rows

    def _ad_create_checkpoint(self) -> "TapedFrames":
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: "TapedFrames") -> "TapedFrames":
        return checkpoint


class _CopyBlock(Block):
    """Its output is a Function whose values are picked from its input's. So it is linear."""

    def __init__(self, source: OverloadedType, copy: fd.Function) -> None:
        super().__init__()
        self.add_dependency(source)
        get_working_tape().add_block(self)
        self.add_output(copy.create_block_variable())
        self._space = copy.function_space()

    def __str__(self) -> str:
        return "a copy from a Solution"

    def picked(self, source: Any) -> Floats:
        raise NotImplementedError

    def transposed(self, gradient: Floats) -> Any:
        raise NotImplementedError

    def recompute_component(self, inputs: list[Any], variable: BlockVariable, *_: object) -> Any:
        return as_function(self._space, self.picked(inputs[0]), variable.output.name())

    def evaluate_tlm_component(self, inputs: object, tlm_inputs: list[Any], *_: object) -> Any:
        return as_function(self._space, self.picked(tlm_inputs[0]), "tangent")

    def evaluate_adj_component(self, inputs: object, adj_inputs: list[Any], *_: object) -> Any:
        return self.transposed(np.array(_firedrake.values_of(adj_inputs[0])))

    def evaluate_hessian_component(self, inputs: object, hessians: list[Any], *_: object) -> Any:
        return self.evaluate_adj_component(inputs, hessians)


class _FrameBlock(_CopyBlock):
    def __init__(self, frames: TapedFrames, number: int, copy: fd.Function) -> None:
        super().__init__(frames, copy)
        self._number, self._count = number, len(frames.values)

    def picked(self, source: TapedFrames) -> Floats:
        return source.values[self._number]

    def transposed(self, gradient: Floats) -> FrameGradients:
        return [(self._number, self._count, gradient)]


class _ControlBlock(_CopyBlock):
    """The control is ``Real`` or on the boundary. So it is small, and all ranks may gather it."""

    def __init__(self, control: fd.Function, origins: Indices, copy: fd.Function) -> None:
        super().__init__(control, copy)
        self._control, self._origins = control, origins
        self._sizes = None if is_real(control.function_space()) else control.comm.allgather(
            len(_firedrake.values_of(control)))

    def picked(self, source: fd.Function) -> Floats:
        values = values_as(self._control, source)
        if self._sizes:
            values = np.concatenate([[0.0], *self._control.comm.allgather(values)])[self._origins]
        return values

    def transposed(self, gradient: Floats) -> fd.Cofunction:
        if self._sizes:
            comm = self._control.comm
            whole = comm.allreduce(np.bincount(self._origins, gradient, 1 + sum(self._sizes)))
            gradient = np.split(whole[1:], np.cumsum(self._sizes))[comm.rank]
        return as_function(self._control.function_space().dual(), gradient, "gradient")


def record_copy(control: fd.Function, copy: fd.Function, origins: Indices | None = None) -> None:
    """If pyadjoint is taping, tell it that a Function was copied from a solution's control.

    For each unknown of the copy, `origins` has the control's unknown, counted from 1 through all
    ranks, or 0 for none. The copy of a ``Real`` control needs no origins.
    """
    if annotate_tape():
        _ControlBlock(control, np.asarray(origins), copy)


def _record_frame(frames: TapedFrames, number: int, copy: fd.Function) -> None:
    if annotate_tape():
        _FrameBlock(frames, number, copy)
