"""Writes a solution's Functions for ParaView, and keeps them in a Firedrake CheckpointFile."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fd_bddc.common.collective import raise_together

FORMAT_VERSION = 2
_GROUP = "/fd_bddc"


def _on_first_rank(comm: MPI.Comm, action: Callable[[], object]) -> None:
    """Do something to the file system once. If it fails, all ranks raise."""
    error = None
    try:
        if comm.rank == 0:
            action()
    except OSError as caught:
        error = caught
    raise_together(comm, error)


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
        _on_first_rank(comm, lambda: draft.replace(path))
    finally:
        with suppress(OSError):
            draft.unlink()


def load(filename: str | os.PathLike[str],
         comm: MPI.Comm) -> tuple[dict[str, fd.Function], dict[str, np.ndarray]]:
    """The Functions and attributes that `save` wrote."""
    _on_first_rank(comm, lambda: open(filename, "rb").close())
    try:
        checkpoint = fd.CheckpointFile(os.fspath(filename), "r", comm=comm)
    except fd.PETSc.Error:
        raise ValueError(f"filename = {filename} is not a readable HDF5 file. Give one that "
                         "Solution.save wrote.") from None
    with checkpoint as file:
        if _GROUP not in file.h5pyfile:
            raise ValueError(f"filename = {filename} holds no Solution. Give a file that "
                             "Solution.save wrote.")
        attributes = dict(file.h5pyfile[_GROUP].attrs)
        if attributes["format_version"] > FORMAT_VERSION:
            raise ValueError(f"filename = {filename} has the format {attributes['format_version']},"
                             f" and this fd_bddc reads up to {FORMAT_VERSION}. Upgrade fd_bddc.")
        mesh_of = {key.removeprefix("mesh_of_"): attributes[key] for key in sorted(attributes)
                   if key.startswith("mesh_of_")}
        meshes = {name: file.load_mesh(name) for name in sorted(set(mesh_of.values()))}
        return {name: file.load_function(meshes[mesh], name)
                for name, mesh in mesh_of.items()}, attributes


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
