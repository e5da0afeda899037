"""Awkward meshes, partitions and coefficients are right, and counts stay flat."""

from statistics import mean

import firedrake as fd
import numpy as np
import pytest
from checks import assert_right, cellwise, solved_by_mumps
from firedrake import conditional, ds, dx, sin
from meshes import HOLE, INCLUSION, OUTER, plate
from paper_problems import distributed

from fd_bddc import ControlProblem, SemismoothNewton
from fd_bddc.diagnostics import Decomposition


def problem_on(mesh, fixed="on_boundary", **data):
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    defaults = {"target": sin(6 * x[0] + 1) * (1 + x[len(x) - 1]) / 4, "alpha": 1e-3, "beta": 1e-3,
                "control_bounds": (-5, 8), "bcs": fixed and fd.DirichletBC(V, 0, fixed)}
    return ControlProblem(V, **defaults | data)


def moved(mesh, mapping):
    mesh.coordinates.dat.data[:] = mapping(*mesh.coordinates.dat.data_ro.T).T
    return mesh


def distributed_as(n, share):
    """The first rank gets this share of the cells, from the middle, and the last the rest."""
    ranks = fd.COMM_WORLD.size
    if ranks == 1:
        return fd.UnitSquareMesh(n, n)
    row, column = np.divmod(np.arange(2 * n * n) // 2, n)
    cells = np.argsort(np.maximum(abs(row - n / 2), abs(column - n / 2)), kind="stable")
    sizes = np.zeros(ranks, np.int32)
    sizes[0], sizes[-1] = share * len(cells), len(cells) - int(share * len(cells))
    first = fd.COMM_WORLD.rank == 0
    return fd.UnitSquareMesh(n, n, distribution_parameters={
        "partition": (sizes, cells.astype(np.int32)) if first else (None, None)})


def by_hand(label):
    mesh = fd.UnitSquareMesh(12, 12)
    labels = cellwise(mesh, label(*fd.SpatialCoordinate(mesh)))
    return problem_on(mesh), 4, {"fd_bddc_partition": labels}


def bent(x, y):
    return np.array([(1 + x) * np.cos(y), (1 + x) * np.sin(y)])


AWKWARD = {
    "one subdomain": lambda: (problem_on(fd.UnitSquareMesh(8, 8)), 8),
    "smaller than a subdomain": lambda: (problem_on(fd.UnitSquareMesh(2, 2)), 16),
    "two cells": lambda: (problem_on(fd.UnitSquareMesh(1, 1), fixed=1), 16),
    "size that does not divide": lambda: (problem_on(fd.UnitSquareMesh(13, 11)), 4),
    "cells as subdomains": lambda: (problem_on(fd.UnitSquareMesh(5, 5)), 1),
    "strips": lambda: (problem_on(fd.RectangleMesh(24, 3, 2, 0.25), fixed=1), 4),
    "two pieces": lambda: by_hand(lambda x, y: conditional(abs(abs(x - 0.5) - 0.25) < 0.1, 1, 0)),
    "nested": lambda: by_hand(lambda x, y: sum(
        conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < r ** 2, 1, 0) for r in (0.2, 0.35))),
    "periodic": lambda: (problem_on(fd.PeriodicUnitSquareMesh(12, 12), None, sigma=1), 4),
    "periodic without reaction": lambda: (problem_on(fd.PeriodicUnitSquareMesh(8, 8), None), 4),
    "channel": lambda: (problem_on(fd.PeriodicUnitSquareMesh(12, 12, direction="x"), None, sigma=1,
                                   control_on=ds), 4),
    "stretched": lambda: (problem_on(fd.RectangleMesh(16, 16, 1, 1e-2), fixed=(1, 2)), 4),
    "crossed": lambda: (problem_on(fd.UnitSquareMesh(9, 9, diagonal="crossed")), 3),
    "moved": lambda: (problem_on(moved(fd.UnitSquareMesh(12, 12), bent), 1, control_on=ds(2)), 4),
    "in a hierarchy": lambda: (problem_on(fd.MeshHierarchy(fd.UnitSquareMesh(6, 6), 1)[-1], 1,
                                          control_on=ds(2)), 4),
    "rank without cells": lambda: (problem_on(distributed_as(12, 0)), 4),
    "rank without boundary": lambda: (problem_on(distributed_as(12, 0.2), 1, control_on=ds(2)), 4),
    "gmsh": lambda: (problem_on(plate(8), OUTER, control_on=dx(INCLUSION)), 4),
    "gmsh hole": lambda: (problem_on(plate(8), OUTER, control_on=ds(HOLE)), 4),
    "floating": lambda: (problem_on(fd.UnitSquareMesh(12, 12), None, control_on=ds), 4),
    "floating with a source": lambda: (problem_on(fd.UnitDiskMesh(3), None, control_on=ds,
                                                  source=1, beta=10), 4),
    "interval": lambda: (problem_on(fd.UnitIntervalMesh(40)), 6),
    "cube": lambda: (problem_on(fd.UnitCubeMesh(6, 6, 6)), 2),
    "ball": lambda: (problem_on(fd.UnitBallMesh(2), None, sigma=1, control_on=ds), 2),
}


def check(name, methods):
    problem, size, *appctx = AWKWARD[name]()
    direct = solved_by_mumps(problem)
    for method in methods:
        assert_right(problem, {"fd_bddc_type" if method == "bnn" else "fd_bddc_primal": method,
                               "fd_bddc_subdomain_size": size}, direct, appctx=dict(*appctx))


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward(name):
    check(name, ("corners", "edges", "moments", "bnn"))


@pytest.mark.parallel(3)
def test_awkward_in_parallel():
    methods = ["moments", "corners", "moments", "bnn", "edges"]
    for number, name in enumerate(AWKWARD):
        print(name)
        check(name, [methods[number % len(methods)]])


def test_grid_is_split_into_the_papers_squares_which_share_factors():
    mesh = fd.UnitSquareMesh(48, 48)
    solver = SemismoothNewton(problem_on(mesh, beta=0, control_bounds=(None, None)),
                              {"fd_bddc_subdomain_size": 8, "fd_bddc_primal": "edges"})
    solver.solve()
    decomposition = Decomposition(solver)
    x = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    assert len(decomposition) == 36
    for subdomain in decomposition:
        assert np.ptp(x[subdomain.cells], axis=(0, 1)) == pytest.approx([1 / 6, 1 / 6])
    assert decomposition.is_corner.sum() == 5 * 5
    assert len(set(decomposition.interface_classes)) == 5 * 5 + 2 * 6 * 5
    assert decomposition.coarse_size == 2 * (5 * 5 + 2 * 6 * 5)
    # Four corners, four sides and the middle, and nothing is factorised again.
    solver.solve()
    assert decomposition._local.exact_factorisations == 9


def counts(problem, **parameters):
    history = SemismoothNewton(problem, parameters).solve().history
    return [step.linear_iterations for step in history]


def checkerboard(mesh, squares, jump):
    x, y = fd.SpatialCoordinate(mesh)
    return cellwise(mesh, conditional(sin(squares * np.pi * x) * sin(squares * np.pi * y) > 0,
                                      fd.Constant(jump), 1))


def test_jumps_that_follow_the_subdomains_cost_no_iterations():
    mesh = fd.UnitSquareMesh(64, 64)
    plain, *jumping = (counts(distributed(mesh, kappa=checkerboard(mesh, 4, jump)),
                              fd_bddc_ksp_rtol=1e-10) for jump in (1, 1e3, 1e6))
    assert max(map(max, jumping)) <= max(plain) + 1


@pytest.mark.parametrize("jump", [1e-6, 1e6])
def test_jumps_that_cut_through_subdomains_are_right(jump):
    mesh = fd.UnitSquareMesh(40, 40)
    assert_right(distributed(mesh, beta=0, kappa=checkerboard(mesh, 5, jump)),
                 {"fd_bddc_subdomain_size": 6})


def test_subdomains_follow_marked_regions():
    mesh = plate(30)
    kappa = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    kappa.dat.data[kappa.cell_node_map().values[mesh.cell_subset(INCLUSION).indices]] = 1e6
    assert max(counts(problem_on(mesh, OUTER, kappa=kappa), fd_bddc_ksp_rtol=1e-10)) <= 12


@pytest.mark.parametrize("meshes, size", [
    (lambda: (plate(16), plate(64)), 6), (lambda: (fd.UnitDiskMesh(4), fd.UnitDiskMesh(6)), 8),
    (lambda: (fd.UnitCubeMesh(9, 9, 9), fd.UnitCubeMesh(18, 18, 18)), 3)])
def test_counts_do_not_grow_with_the_number_of_subdomains(meshes, size):
    few, many = (counts(distributed(mesh), fd_bddc_subdomain_size=size, fd_bddc_ksp_rtol=1e-10)
                 for mesh in meshes())
    assert mean(many) <= mean(few) + 3 and max(many) <= 40
