"""More than two levels: right on any number of ranks, in few more iterations."""

import re

import firedrake as fd
import numpy as np
import pytest
from checks import assert_right, assert_solves, solved_by_mumps
from firedrake import Constant, dx, grad, inner
from linear_systems import WAYS, System, elasticity, fixed, grid, motions, space_of
from meshes import plate
from paper_problems import distributed

from fd_bddc import SemismoothNewton


def subdomains_by_level(pc):
    """For each level, how many subdomains each rank has."""
    solver, counts = pc.getPythonContext()._decomposed.solver, []
    while solver:
        counts.append(fd.COMM_WORLD.allgather(solver.local.shapes.count))
        solver = getattr(solver.method and solver.method.coarse, "solver", None)
    return counts


def convection(mesh, wind=5):
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return ((inner(grad(u), grad(v)) + Constant(wind) * u.dx(0) * v) * dx, v * dx,
            fd.DirichletBC(V, 0, 1))


@pytest.mark.parallel([1, 3])
def test_control_problems():
    for mesh, size in (plate(30), 3), (fd.UnitCubeMesh(15, 15, 15), 3):
        options = {"fd_bddc_subdomain_size": size, "fd_bddc_ksp_rtol": 1e-10}
        problem = distributed(mesh)
        direct = solved_by_mumps(problem)
        two, three, four = (
            max(step.linear_iterations for step in
                assert_right(problem, options | {"fd_bddc_levels": levels}, direct).history)
            for levels in (2, 3, 4))
        assert three <= 3 * two and four <= three + 2


@pytest.mark.parallel([1, 6])
def test_each_level_is_smaller_and_on_no_more_ranks(capfd):
    solver = assert_solves(*convection(plate(20)),
                           {"fd_bddc_subdomain_size": 3, "fd_bddc_levels": 4})
    pc = solver.snes.ksp.pc
    counts = np.array(subdomains_by_level(pc))
    assert len(counts) == 3 and (2 * counts[1:].sum(axis=1) < counts[:-1].sum(axis=1)).all()
    if fd.COMM_WORLD.size > 1:
        assert np.count_nonzero(counts[-1]) < fd.COMM_WORLD.size
    x, y = pc.getOperators()[0].createVecs()
    x.setRandom(), y.setRandom()
    px, py = x.duplicate(), x.duplicate()
    pc.apply(x, px), pc.applyTranspose(y, py)
    assert px.dot(y) == pytest.approx(x.dot(py), rel=1e-6)
    solver.snes.ksp.view()
    if fd.COMM_WORLD.rank == 0:
        assert re.search(rf"level 3: {counts[2].sum()} subdomains", capfd.readouterr().out)


@pytest.mark.parametrize("way", WAYS)
def test_elastic_bodies(way):
    options = WAYS[way] | {"fd_bddc_subdomain_size": 2, "fd_bddc_levels": 3}
    for counts in (32, 8), (12, 12, 2):
        a = elasticity(grid(counts))
        assert System(a, fixed(a)).error(options) < 1e-6
        assert System(a, kernel=motions(space_of(a))).error(options) < 1e-6


def test_auto_adds_a_level_for_many_subdomains_unless_the_method_is_named(monkeypatch):
    system = convection(fd.UnitSquareMesh(48, 48), 0)

    def levels(options):
        solver = assert_solves(*system, options)
        return 1 + len(subdomains_by_level(solver.snes.ksp.pc))

    assert levels({}) == 2
    monkeypatch.setattr("fd_bddc.subdomains.levels._MANY_SUBDOMAINS", {2: 100})
    assert (levels({}), levels({"fd_bddc_primal": "edges"})) == (3, 2)


@pytest.mark.parametrize("value", [1, 2.5, "three"])
def test_bad_number_of_levels(value):
    with pytest.raises(ValueError, match=f"fd_bddc_levels = '{value}'.*Give 2"):
        SemismoothNewton(distributed(fd.UnitSquareMesh(4, 4)), {"fd_bddc_levels": value})
