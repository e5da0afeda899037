"""Keeps a solution's Functions and numbers in a Firedrake CheckpointFile."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from fd_bddc._firedrake import Mesh
from fd_bddc.common.collective import on_first_rank
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import is_real, names
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.stored_frames import load_frames, save_frames

FORMAT_VERSION = 3
_GROUP = "/fd_bddc"
_CONTENTS = f"{_GROUP}/contents"  # Optional: not every file of format 2 has it.
# Arrays that grow with the time steps are datasets in this group, since an attribute must be small.
_ARRAYS = f"{_GROUP}/arrays"
# The attributes that every format has, beside those of the controls.
_REQUIRED = ("objective", "state_violation", "residual", "step_length", "linear_iterations",
             "method", "mesh_of_state", "mesh_of_adjoint", "mesh_of_state_sets")
# The attributes that format 3 added, with the values that they have for an older file.
_ADDED = {"list_length": 0, "constraint_multipliers": (), "costs": ()}


def save(filename: str | os.PathLike[str], functions: Mapping[str, fd.Function | Frames],
         attributes: Mapping[str, object], arrays: Mapping[str, np.ndarray]) -> None:
    """Write a draft beside the file, and replace the file only once that has succeeded.

    A Real Function is saved as an attribute, since a CheckpointFile takes no vector of numbers. Of
    each `Frames`, the first is also saved as a Function, from which `load` gets their space. The
    `arrays` must be the same on all ranks, and `load` returns them among the attributes.
    """
    path, comm = Path(filename).resolve(), functions["state"].function_space().comm
    arrays = dict(arrays)
    draft = path.with_name(f".{path.name}.{comm.bcast(os.getpid())}.part")
    on_first_rank(comm, draft.touch)
    try:
        with fd.CheckpointFile(str(draft), "w", comm=comm) as file:
            file.require_group(_GROUP)
            for name, function in functions.items():
                if isinstance(function, Frames):
                    arrays |= save_frames(file, name, function)
                    file.set_attr(_GROUP, f"frames_of_{name}", len(function))
                    function = function[0]
                space = function.function_space()[0]
                if is_real(space):
                    file.set_attr(_GROUP, f"values_of_{name}",
                                  function.dat.data_ro.reshape(space.value_shape))
                else:
                    file.save_function(function, name=name)
                file.set_attr(_GROUP, f"mesh_of_{name}", space.mesh().name)
            for name, value in {**attributes, "format_version": FORMAT_VERSION}.items():
                file.set_attr(_GROUP, name, value)
        on_first_rank(comm, lambda: _finish(draft, arrays))
        on_first_rank(comm, lambda: draft.replace(path))
    finally:
        with suppress(OSError):
            draft.unlink()


def _contents(file: h5py.File) -> list[str]:
    """The paths of a file's groups and datasets, and ``path@name`` for their attributes."""
    paths: list[str] = []
    file.visit(paths.append)
    return paths + [f"{path}@{name}" for path in paths for name in file[path].attrs]


def _finish(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Add the `arrays` to a file, and then a list of all its contents.

    By that list `load` can tell that a part is missing. PETSc may crash on such a file, or not
    notice.
    """
    with open(path, "r+b") as stream, h5py.File(stream, "r+") as file:
        for name, values in arrays.items():
            file[f"{_ARRAYS}/{name}"] = values
        file[_CONTENTS] = np.char.encode(_contents(file), "utf-8")


def load(filename: str | os.PathLike[str],
         comm: MPI.Comm) -> tuple[dict[str, Any], dict[str, Any]]:
    """The Functions or Frames, and the attributes, that `save` wrote."""
    attributes = on_first_rank(comm, lambda: _read_attributes(filename))
    mesh_of = {key.removeprefix("mesh_of_"): attributes[key] for key in sorted(attributes)
               if key.startswith("mesh_of_")}
    try:
        with fd.CheckpointFile(os.fspath(filename), "r", comm=comm) as file:
            meshes = {name: file.load_mesh(name) for name in sorted(set(mesh_of.values()))}
            functions = {}
            for name, mesh in mesh_of.items():
                values = attributes.get(f"values_of_{name}")
                functions[name] = (file.load_function(meshes[mesh], name) if values is None
                                   else _real_function(meshes[mesh], np.asarray(values), name))
                if count := int(attributes.get(f"frames_of_{name}", 0)):
                    functions[name] = load_frames(file, name, functions[name].function_space(),
                                                  count, attributes)
            return functions, attributes
    except (LookupError, RuntimeError, ValueError) as error:
        raise _refusal(filename, "has a mesh or Function that cannot be read") from error


def _real_function(mesh: Mesh, values: np.ndarray, name: str) -> fd.Function:
    space = (fd.VectorFunctionSpace(mesh, "R", 0, dim=len(values)) if values.ndim
             else fd.FunctionSpace(mesh, "R", 0))
    return as_function(space, values.reshape(-1), name)


def _read_attributes(filename: str | os.PathLike[str]) -> dict[str, Any]:
    """The attributes of a file that holds a Solution. Any other file is refused.

    h5py reads them, because a CheckpointFile that fails to open leaves its viewer behind, which
    can abort a parallel job as it ends.
    """
    if os.path.isdir(filename):
        raise _refusal(filename, "is a directory")
    with open(filename, "rb") as stream:
        try:
            with h5py.File(stream) as file:
                ours = _GROUP in file and "dmplex_storage_version" in file.attrs
                attributes = dict(file[_GROUP].attrs) if ours else {}
                attributes |= {name: data[()] for name, data in file.get(_ARRAYS, {}).items()}
                recorded = file[_CONTENTS].asstr("utf-8")[:] if _CONTENTS in file else ()
                lost = sorted(set(recorded).difference(_contents(file))) if ours else []
        except (OSError, LookupError, RuntimeError, ValueError) as error:
            raise _refusal(filename, "is not a readable HDF5 file, or is cut short") from error
    version = attributes.get("format_version")
    if not isinstance(version, np.integer):
        raise _refusal(filename, "holds no Solution")
    if version > FORMAT_VERSION:
        raise ValueError(f"filename = {filename} has the format {version}, and this fd_bddc reads "
                         f"up to {FORMAT_VERSION}. Upgrade fd_bddc.")
    if version < 3:
        attributes |= _ADDED
    required = [*_REQUIRED, *_ADDED, *(
        f"mesh_of_{name}" for stem in ("control", "multiplier", "control_sets")
        for name in names(stem, attributes.get("list_length", 0)))]
    if missing := [name for name in required if name not in attributes] + lost:
        raise _refusal(filename, f"holds only a part of a Solution: {missing[0]} is missing")
    return attributes


def _refusal(filename: str | os.PathLike[str], fault: str) -> ValueError:
    return ValueError(f"filename = {filename} {fault}. Give a whole file that Solution.save wrote.")
