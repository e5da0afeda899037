"""Seeded random meshes, partitions, parameters and bounds are all right."""

import firedrake as fd
import numpy as np
import pytest
from checks import assert_optimal, assert_right
from firedrake import Constant
from meshes import plate

from fd_bddc import ControlProblem


def draw_mesh(rng):
    kind = rng.integers(4)
    if kind == 0:
        return plate(int(rng.integers(6, 10)))
    counts = [int(n) for n in (rng.integers(2, 6, 3) if kind == 1 else rng.integers(3, 18, 2))]
    mesh = (fd.UnitCubeMesh if kind == 1 else fd.UnitSquareMesh)(*counts)
    x = mesh.coordinates.dat.data
    x += rng.uniform(-0.15, 0.15, x.shape) / counts * (kind == 2)
    x *= rng.uniform(0.3, 3, len(counts))
    return mesh


@pytest.mark.parametrize("seed", range(40))
def test_random_problem(seed):
    rng = np.random.default_rng(seed)
    mesh = draw_mesh(rng)
    V, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)

    def random(space, low, high):
        return fd.Function(space, val=rng.uniform(low, high, space.dim()))

    def either(*choices):
        return choices[rng.integers(len(choices))]

    x = fd.SpatialCoordinate(mesh)
    lower = either(-1e3, -3, 0, 0.5)
    data = {
        "target": fd.Function(V).interpolate(fd.sin(Constant(rng.uniform(1, 6)) * x[0]) + x[1]),
        "alpha": 10 ** rng.uniform(-6, 0), "beta": either(0, 10 ** rng.uniform(-4, -1)),
        "control_bounds": (lower, random(V, 1, either(2, 50))),
        "state_bounds": (either(-1e3, -0.1), either(1e3, 0.6)), "gamma": 10 ** rng.uniform(-5, 0),
        "kappa": random(cells, either(1, 1e-2), 1), "sigma": Constant(either(0, 0.1, 100)),
        "source": random(V, -1, 1), "flux": Constant(rng.normal()),
        "bcs": [fd.DirichletBC(V, rng.normal() / 9, 1)],
        "control_on": either(fd.dx, fd.ds, fd.ds(2))}
    parameters = {"fd_bddc_subdomain_size": int(rng.integers(1, 7)),
                  "fd_bddc_type": either("bddc", "bddc", "bnn"),
                  "fd_bddc_primal": either("corners", "edges", "moments")}
    scattered = fd.Function(cells, val=1.0 * rng.integers(0, 5, cells.dim()))
    appctx = either({}, {}, {"fd_bddc_partition": scattered})
    assert_optimal(assert_right(ControlProblem(V, **data), parameters, appctx=appctx), V, **data)
