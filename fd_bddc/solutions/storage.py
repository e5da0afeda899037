"""Writes a solution's Functions for ParaView, and keeps them in a Firedrake CheckpointFile."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from fd_bddc.common.collective import raise_together

FORMAT_VERSION = 2
_GROUP = "/fd_bddc"
_CONTENTS = f"{_GROUP}/contents"  # Optional: not every file of format 2 has it.
# The attributes that every format has.
_REQUIRED = ("objective", "state_violation", "residual", "step_length", "linear_iterations",
             "method", "mesh_of_state", "mesh_of_adjoint", "mesh_of_control", "mesh_of_multiplier",
             "mesh_of_control_sets", "mesh_of_state_sets")
_Result = TypeVar("_Result")


def _on_first_rank(comm: MPI.Comm, action: Callable[[], _Result]) -> _Result:
    """Do something to the file system once. All ranks get its result, or raise its error."""
    result, error = None, None
    try:
        if comm.rank == 0:
            result = action()
    except Exception as caught:
        error = caught
    raise_together(comm, error)
    return comm.bcast(result)


def save(filename: str | os.PathLike[str], functions: Mapping[str, fd.Function],
         attributes: Mapping[str, object]) -> None:
    """Write beside the file, and replace it only when that has succeeded."""
    path, comm = Path(filename).resolve(), functions["state"].comm
    draft = path.with_name(f".{path.name}.{comm.bcast(os.getpid())}.part")
    _on_first_rank(comm, draft.touch)
    try:
        with fd.CheckpointFile(str(draft), "w", comm=comm) as file:
            file.require_group(_GROUP)
            for name, function in functions.items():
                file.save_function(function, name=name)
                file.set_attr(_GROUP, f"mesh_of_{name}", function.function_space()[0].mesh().name)
            for name, value in {**attributes, "format_version": FORMAT_VERSION}.items():
                file.set_attr(_GROUP, name, value)
        _on_first_rank(comm, lambda: _record_contents(draft))
        _on_first_rank(comm, lambda: draft.replace(path))
    finally:
        with suppress(OSError):
            draft.unlink()


def _contents(file: h5py.File) -> list[str]:
    """The paths of a file's groups and datasets, and ``path@name`` for their attributes."""
    paths: list[str] = []
    file.visit(paths.append)
    return paths + [f"{path}@{name}" for path in paths for name in file[path].attrs]


def _record_contents(path: Path) -> None:
    """Let `load` tell that a part is missing. PETSc may crash on that, or pass over it."""
    with open(path, "r+b") as stream, h5py.File(stream, "r+") as file:
        file[_CONTENTS] = np.char.encode(_contents(file), "utf-8")


def load(filename: str | os.PathLike[str],
         comm: MPI.Comm) -> tuple[dict[str, fd.Function], dict[str, np.ndarray]]:
    """The Functions and attributes that `save` wrote."""
    attributes = _on_first_rank(comm, lambda: _read_attributes(filename))
    mesh_of = {key.removeprefix("mesh_of_"): attributes[key] for key in sorted(attributes)
               if key.startswith("mesh_of_")}
    try:
        with fd.CheckpointFile(os.fspath(filename), "r", comm=comm) as file:
            meshes = {name: file.load_mesh(name) for name in sorted(set(mesh_of.values()))}
            return {name: file.load_function(meshes[mesh], name)
                    for name, mesh in mesh_of.items()}, attributes
    except (LookupError, RuntimeError, ValueError) as error:
        raise _refusal(filename, "has a mesh or Function that cannot be read") from error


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
    if missing := [name for name in _REQUIRED if name not in attributes] + lost:
        raise _refusal(filename, f"holds only a part of a Solution: {missing[0]} is missing")
    return attributes


def _refusal(filename: str | os.PathLike[str], fault: str) -> ValueError:
    return ValueError(f"filename = {filename} {fault}. Give a whole file that Solution.save wrote.")


def write_vtk(filename: str | os.PathLike[str], functions: list[fd.Function]) -> None:
    """Functions on another mesh than the first one's go to ``<name>_boundary.pvd``.

    The fields of a mixed Function are written one by one, as ``state[0]``, ``state[1]``, ...
    """
    functions = [field for f in functions
                 for field in (f.subfunctions if len(f.function_space()) > 1 else [f])]
    path, mesh = Path(filename), functions[0].function_space().mesh()
    if path.suffix != ".pvd":
        raise ValueError(f"filename = {filename} does not end in .pvd. Give a name that does.")
    if find_spec("vtk") is None:
        raise ModuleNotFoundError("Writing for ParaView needs VTK: pip install vtk", name="vtk")
    for on_mesh, target in (True, path), (False, path.with_stem(path.stem + "_boundary")):
        if chosen := [f for f in functions if (f.function_space().mesh() is mesh) == on_mesh]:
            fd.VTKFile(str(target), comm=mesh.comm).write(*chosen)
