"""Saving, loading and writing for ParaView."""

import re
import shutil
import sys
from pathlib import Path

import firedrake as fd
import h5py
import pytest
from checks import run_python
from paper_problems import boundary, distributed

from fd_bddc import SemismoothNewton, Solution, VariationalControlProblem
from fd_bddc.solutions.controls import each

DATA = Path(__file__).with_name("data")


def mixed(mesh):
    """A vector and a scalar field, and a vector control on part of the boundary."""
    Z = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    z, v = fd.Function(Z), fd.TestFunction(Z)
    u, x = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)), fd.SpatialCoordinate(mesh)
    F = ((fd.inner(fd.grad(z), fd.grad(v)) + fd.inner(z, v) - z[0] * v[2]) * fd.dx
         - (u[0] * v[0] + u[1] * v[1]) * fd.ds((1, 3)))
    return VariationalControlProblem(
        F, ((z[1] - x[1]) ** 2 + (z[2] - x[0]) ** 2) * fd.dx, state=z, control=u, alpha=1e-2,
        beta=1e-2, control_bounds=((0, None), 0.3))


def several(mesh):
    """A control of each kind, of which one enters nonlinearly, and two constraints."""
    V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    y, v, x = fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
    controls = u, g, m, w, c, q = [fd.Function(space) for space in (
        U, U, V, V, fd.FunctionSpace(mesh, "R", 0), fd.VectorFunctionSpace(mesh, "R", 0, dim=2))]
    F = ((fd.exp(m) * fd.inner(fd.grad(y), fd.grad(v)) - (u + fd.dot(q, x)) * v) * fd.dx
         - g * v * fd.ds(1) - w * v * fd.ds(3) + 3 * (y - c) * v * fd.ds(4))
    J = ((y - fd.cos(3 * x[0] + 2 * x[1])) ** 2 + 1e-2 * fd.grad(m) ** 2) / 2 * fd.dx
    return VariationalControlProblem(
        F, J, state=y, control=controls, beta={u: 2e-3},
        alpha={u: 1e-3, g: 1e-2, m: 1e-1, w: 1e-2, c: 1e-2, q: 1e-2},
        control_bounds={u: (-3, 1), g: (-1, 1), m: (-0.2, 1), w: (-0.8, 2), q: (-0.5, 1)},
        constraints=[(y * fd.dx, -0.3, -0.3), (c, None, 5)], state_bounds=(None, 0.3), gamma=1e-2)


PROBLEMS = {"distributed": distributed, "boundary": boundary, "mixed": mixed, "several": several}


def posed(name, mesh):
    if name in ("mixed", "several"):
        return PROBLEMS[name](mesh)
    return PROBLEMS[name](mesh, state_bounds=(None, 0.05), gamma=1e-2)


def solved(name):
    return SemismoothNewton(posed(name, fd.UnitSquareMesh(6, 6))).solve()


def moments(solution, state_multiplier=True):
    """Integrals that tell two solutions apart, however their meshes are numbered."""
    functions = [*solution.state.subfunctions, *solution.adjoint.subfunctions,
                 *each(solution.control), *each(solution.multiplier),
                 *(f for sets in each(solution.active_sets) for f in sets.values()),
                 *[solution.state_multiplier] * state_multiplier]
    return [fd.assemble((f[0] + 3 * f[1] if f.ufl_shape else f) * fd.exp(fd.dot(
        fd.SpatialCoordinate(f.function_space().mesh()), fd.as_vector([1, 2]))) * fd.dx)
        for f in functions]


def check_file(path, name, version=3):
    loaded, expected = Solution.load(path), solved(name)
    assert moments(loaded, version > 1) == pytest.approx(moments(expected, version > 1),
                                                         rel=1e-6, abs=1e-12)
    assert loaded.objective == pytest.approx(expected.objective, rel=1e-9)
    assert loaded.state_violation == pytest.approx(expected.state_violation, rel=1e-6)
    assert loaded.constraint_multipliers == pytest.approx(expected.constraint_multipliers, rel=1e-6)
    assert loaded.costs == (pytest.approx(expected.costs, rel=1e-6) if version > 2 else None)
    assert loaded.history[-1].residual < 1e-9 and loaded.history[0].method == "newton"
    assert {step.linear_solver for step in loaded.history} in ({"bddc"}, {"unknown"})
    for mesh in (found.state.function_space()[0].mesh() for found in (loaded, expected)):
        restarted = SemismoothNewton(posed(name, mesh)).solve(loaded)
        assert len(restarted.history) <= 1
        assert restarted.objective == pytest.approx(expected.objective, rel=1e-9)
    return loaded


@pytest.mark.quick
@pytest.mark.parametrize("version, name", [(1, "distributed"), (1, "boundary"), (2, "boundary"),
                                           (2, "mixed"), (3, "several")])
def test_each_format_opens_and_saves_again(version, name, tmp_path):
    path = DATA / f"format{version}_{name}.h5"
    loaded = check_file(path, name, version)
    assert (loaded.state_multiplier is None) == (version == 1)
    loaded.save(tmp_path / "again.h5")
    loaded.write_vtk(tmp_path / "again.pvd")
    again = Solution.load(tmp_path / "again.h5")
    assert (again.history, again.costs) == (loaded.history, loaded.costs)
    assert moments(again, version > 1) == pytest.approx(moments(loaded, version > 1))


def test_other_numbers_of_ranks(tmp_path):
    for name in PROBLEMS:
        solved(name).save(tmp_path / f"{name}.h5")
    run_python(__file__, tmp_path, ranks=3)
    for name in PROBLEMS:
        check_file(tmp_path / f"{name}.3.h5", name)


def test_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    solution, path = solved("distributed"), tmp_path / "solution.h5"
    solution.save(path)
    earlier = path.read_bytes()

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(fd.CheckpointFile, "save_function", full)
    with pytest.raises(OSError, match="No space"):
        solution.save(path)
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError):
        solution.save(tmp_path / "missing" / "solution.h5")


def without(source, target, path, attribute=None):
    """Copy a file, less one of its groups, datasets or attributes."""
    with h5py.File(shutil.copy(source, target), "r+") as file:
        del (file[path].attrs if attribute else file)[attribute or path]


@pytest.fixture
def bad_files(tmp_path):
    """A folder of files that hold no whole Solution. A name begins with words of its error."""
    Solution.load(DATA / "format2_boundary.h5").save(good := tmp_path / "good.h5")
    (folder := tmp_path / "bad").mkdir()
    (folder / "is a directory").mkdir()
    (folder / "not a readable HDF5").write_text("text")
    whole = good.read_bytes()
    for length in 0, 7, 8, 95, *range(96, len(whole), len(whole) // 20), len(whole) - 1:
        (folder / f"cut short.{length}").write_bytes(whole[:length])
    with h5py.File(folder / "holds no Solution.h5py", "w") as file:
        file["numbers"] = [1, 2]
    with fd.CheckpointFile(str(folder / "holds no Solution.firedrake"), "w") as file:
        file.save_mesh(fd.UnitSquareMesh(1, 1))
    with h5py.File(shutil.copy(good, folder / "Upgrade fd_bddc"), "r+") as file:
        file["fd_bddc"].attrs["format_version"] = 99
        paths = []
        file["topologies"].visit(paths.append)
    for number, path in enumerate(paths[::10]):
        without(good, folder / f"is missing.{number}", f"topologies/{path}")
    without(good, folder / "is missing.multiplier", "fd_bddc", "mesh_of_state_multiplier")

    # This file has no list of its contents.
    with h5py.File(old := DATA / "format1_distributed.h5") as file:
        for name in file["fd_bddc"].attrs:
            words = "holds no Solution" if name == "format_version" else f"{name} is missing"
            without(old, folder / words, "fd_bddc", name)
    without(old, folder / "cannot be read", "topologies")
    return folder


def check_refusals(folder):
    with pytest.raises(FileNotFoundError):
        Solution.load(folder / "missing.h5")
    for path in sorted(folder.iterdir()):
        with pytest.raises(ValueError, match=f"filename = {re.escape(str(path))} .*{path.stem}"):
            Solution.load(path)
        assert not h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE), path
    assert Solution.load(folder.with_name("good.h5")).history


def test_other_files_are_refused_in_silence(bad_files, capfd):
    check_refusals(bad_files)
    assert capfd.readouterr() == ("", "")


def test_a_parallel_job_survives_other_files(bad_files):
    assert not run_python(__file__, bad_files, ranks=2)


@pytest.mark.parametrize("name", ["distributed", "boundary", "mixed"])
def test_paraview_reads_the_control(name, tmp_path):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    solution = solved(name)
    solution.write_vtk(tmp_path / "out.pvd")
    reader = vtkXMLUnstructuredGridReader()
    stem = "out" if name == "distributed" else "out_boundary"
    reader.SetFileName(str(next(tmp_path.rglob(f"{stem}_0.vtu"))))
    reader.Update()
    values = solution.control.dat.data_ro.reshape(-1, solution.control.dat.cdim)[:, 0]
    assert reader.GetOutput().GetPointData().GetArray("control").GetRange() == pytest.approx(
        (values.min(), values.max()))


if __name__ == "__main__" and Path(sys.argv[1]).name == "bad":
    check_refusals(Path(sys.argv[1]))
elif __name__ == "__main__":
    for name in PROBLEMS:
        check_file(f"{sys.argv[1]}/{name}.h5", name)
        solved(name).save(f"{sys.argv[1]}/{name}.3.h5")
