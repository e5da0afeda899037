"""Writes a solution's Functions for ParaView."""

import os
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path

import firedrake as fd

from fd_bddc._firedrake import Mesh
from fd_bddc.common.collective import on_first_rank
from fd_bddc.solutions.controls import is_real

_MOST_COMPONENTS = 3  # Of a vector that a VTKFile takes.


def write_vtk(filename: str | os.PathLike[str],
              series: Iterable[tuple[float | None, Mapping[str, fd.Function]]],
              controls: Collection[str]) -> None:
    """Write a `series` of times, each with Functions by name, to as many as three files.

    The Functions on the mesh of "state" go to the file itself, and those on its boundary to
    ``<name>_boundary.pvd``. Real ones go to ``<name>_numbers.pvd``, whose mesh is a single cell.
    Those of them that `controls` names also go to the main file, as constant fields. The other Real
    ones do not, since such fields take much room.
    """
    path = Path(filename)
    if path.suffix != ".pvd":
        raise ValueError(f"filename = {filename} does not end in .pvd. Give a name that does.")
    if find_spec("vtk") is None:
        raise ModuleNotFoundError("Writing for ParaView needs VTK: pip install vtk", name="vtk")
    files = _Files(path)
    for time, functions in series:
        mesh = functions["state"].function_space()[0].mesh()
        inside, boundary, numbers = _by_place(functions, mesh)
        inside |= {name: _constant_on(mesh, numbers[name]) for name in controls if name in numbers}
        files.write("", inside, time)
        if boundary:
            files.write("_boundary", boundary, time)
        if numbers:
            on_first_rank(mesh.comm, partial(files.write_numbers, numbers, time))


def _by_place(functions: Mapping[str, fd.Function], mesh: Mesh) -> list[dict[str, fd.Function]]:
    """Sort Functions into those on the mesh, those on its boundary, and the Real ones."""
    inside: dict[str, fd.Function] = {}
    boundary, numbers = {}, {}
    for name, function in functions.items():
        space = function.function_space()
        if len(space) > 1:
            inside |= {f"{name}[{i}]": field for i, field in enumerate(function.subfunctions)}
        elif is_real(space):
            numbers[name] = function
        elif space.mesh() is mesh:
            inside[name] = function
        else:
            boundary[name] = function
    return [inside, boundary, numbers]


class _Files:
    """The .pvd files of one output, by the ending of their stem. Each is opened when first used."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._begun: dict[str, fd.VTKFile] = {}

    @cached_property
    def _cell(self) -> Mesh:
        return fd.UnitIntervalMesh(1, comm=fd.COMM_SELF)

    def write(self, ending: str, functions: Mapping[str, fd.Function], time: float | None) -> None:
        fields = [field for name, function in functions.items() for field in _named(name, function)]
        if ending not in self._begun:
            self._begun[ending] = fd.VTKFile(str(self._path.with_stem(self._path.stem + ending)),
                                             comm=fields[0].comm)
        self._begun[ending].write(*fields, time=time)

    def write_numbers(self, numbers: Mapping[str, fd.Function], time: float | None) -> None:
        self.write("_numbers", {name: _constant_on(self._cell, number)
                                for name, number in numbers.items()}, time)


def _constant_on(mesh: Mesh, number: fd.Function) -> fd.Function:
    """A field that has the value of a Real Function everywhere."""
    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, dim=number.ufl_shape[0])
                        if number.ufl_shape else fd.FunctionSpace(mesh, "CG", 1))
    field.dat.data_wo[:] = number.dat.data_ro
    return field


def _named(name: str, function: fd.Function) -> list[fd.Function]:
    """The function under that name or, for a long vector, its components ``name[0]``, ..."""
    space, shape = function.function_space(), function.ufl_shape
    if len(shape) != 1 or shape[0] <= _MOST_COMPONENTS:
        return [fd.Function(space, val=function.dat, name=name)]
    scalars = fd.FunctionSpace(space.mesh(), space.ufl_element().sub_elements[0])
    return [fd.Function(scalars, val=column.copy(), name=f"{name}[{i}]")
            for i, column in enumerate(function.dat.data_ro_with_halos.T)]
