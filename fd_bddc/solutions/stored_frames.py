"""Keeps Frames in a CheckpointFile, with all times of a field packed into one Function.

That Function has a component for each time. Firedrake's own time series are slower, since each
frame takes a call and a rewrite of their index. They are used only for the elements that Firedrake
stores by embedding them in another space.
"""

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.solutions.controls import is_real
from fd_bddc.solutions.frames import Frames, fields_of

_STORED_AS_THEY_ARE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")


def save_frames(file: fd.CheckpointFile, name: str, frames: Frames) -> dict[str, np.ndarray]:
    """Write the frames of each field. Those of Real fields are returned, for the caller to save."""
    numbers = {}
    for number, field in enumerate(fields_of(frames)):
        key = f"{name}_frames_{number}"
        if is_real(field.space):
            numbers[key] = field.values
        elif _can_be_packed(field.space):
            file.save_function(_packed(field), name=key)
        else:
            for index, function in enumerate(field):
                file.save_function(function, name=key, idx=index)
    return numbers


def load_frames(file: fd.CheckpointFile, name: str, space: Space, count: int,
                numbers: Mapping[str, np.ndarray]) -> Frames:
    """The `count` frames that `save_frames` wrote, given the `numbers` that it returned."""
    parts = []
    for number, field in enumerate(space):
        key = f"{name}_frames_{number}"
        if is_real(field):
            parts.append(numbers[key])
        elif _can_be_packed(field):
            values = file.load_function(field.mesh(), key).dat.data_ro
            parts.append(values.reshape(len(values), count, field.block_size)
                         .swapaxes(0, 1).reshape(count, -1))
        else:
            parts.append(np.array([_firedrake.values_of(file.load_function(field.mesh(), key, n))
                                   for n in range(count)]))
    return Frames(space, np.ascontiguousarray(np.hstack(parts)), name)


def _can_be_packed(space: Space) -> bool:
    return space.ufl_element().family() in _STORED_AS_THEY_ARE


def _packed(frames: Frames) -> fd.Function:
    space, element = frames.space, frames.space.ufl_element()
    packed = fd.Function(fd.VectorFunctionSpace(
        space.mesh(), element.sub_elements[0] if space.value_shape else element,
        dim=len(frames) * space.block_size))
    shape = len(frames), _firedrake.owned_nodes(space), space.block_size
    _firedrake.set_values(packed, frames.values.reshape(shape).swapaxes(0, 1).reshape(-1))
    return packed
