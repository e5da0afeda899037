"""Random problems, each written in several ways that mean the same.

    python tests/spellings.py [COUNT [FIRST_SEED [quick]]]

All spellings must give one objective. For each, Firedrake's own solve with the returned control
must give the returned state, and its assemble the returned objective. A draw chooses the regions
behind the markers and all the data, and not the forms, so that draws share their kernels.
"""

import argparse
import gc
import sys
import warnings
from collections import Counter

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, ds, dx, grad, inner

from fd_bddc import SemismoothNewton, VariationalControlProblem

# The markers of cells, and of the boundary. The control acts on LEFT and RIGHT, which are disjoint
# and make up BOTH. SEEN is observed, and overlaps them at random. REST is what BOTH leaves.
LEFT, RIGHT, BOTH, SEEN, REST = range(11, 16)
KINDS = [(dimension, on_boundary) for dimension in (2, 3) for on_boundary in (False, True)]
QUICK_KINDS = KINDS[:2]
TOLERANCE = 1e-8
DIRECT = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-13,
          "snes_atol": 1e-13, "snes_linesearch_type": "basic"}


class Draw:
    """−∇·(κ∇y) + σy = f, with a Robin condition, and the control in some cells or on some walls."""

    def __init__(self, seed, kinds=KINDS):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.dimension, self.on_boundary = kinds[seed % len(kinds)]
        sizes = rng.integers(*((4, 9) if self.dimension == 2 else (2, 4)), self.dimension).tolist()
        mesh = (fd.UnitSquareMesh if self.dimension == 2 else fd.UnitCubeMesh)(*sizes)
        planes = [Constant(np.append(rng.normal(size=self.dimension), rng.uniform(-0.1, 0.1)))
                  for _ in range(3)]
        spaces = [fd.FunctionSpace(mesh, family, 0) for family in ("DG", "HDiv Trace")]
        self.mesh = mesh = fd.RelabeledMesh(
            mesh, [part for space in spaces for part in self._regions(space, planes).values()],
            [LEFT, RIGHT, BOTH, SEEN, REST] * 2)
        self.cells, self.walls = (self._regions(space.reconstruct(mesh=mesh), planes)
                                  for space in spaces)
        V = fd.FunctionSpace(mesh, "CG", 1)
        self.y, self.u = Function(V), Function(self.cells[LEFT].function_space())
        wave = Constant(4 * rng.normal(size=self.dimension))
        self.target = Function(V).interpolate(fd.sin(fd.dot(wave, fd.SpatialCoordinate(mesh))))
        self.kappa, self.sigma, self.robin, self.gain, self.weight = (
            Constant(10 ** rng.uniform(-1, 1)) for _ in range(5))
        self.source = Constant(rng.normal())
        self.alpha, self.beta = 10 ** rng.uniform(-4, -1), rng.choice([0, 1e-3])
        self.bounds = -10 ** rng.uniform(0, 2), 10 ** rng.uniform(0, 2)

    @staticmethod
    def _regions(space, planes):
        x = fd.SpatialCoordinate(space.mesh())
        point = fd.as_vector([*(x[i] - 0.5 for i in range(len(x))), 1])
        both, left, seen = (
            Function(space).interpolate(fd.conditional(fd.dot(plane, point) > 0, 1, 0))
            for plane in planes)
        values = {LEFT: both.dat.data_ro * left.dat.data_ro,
                  RIGHT: both.dat.data_ro * (1 - left.dat.data_ro), BOTH: both.dat.data_ro,
                  SEEN: seen.dat.data_ro, REST: 1 - both.dat.data_ro}
        regions = {marker: Function(space) for marker in values}
        for marker, region in regions.items():
            region.dat.data[:] = values[marker]
        return regions

    def is_usable(self):
        """Whether every marker has cells and walls."""
        return all(fd.assemble(regions[marker] * measure) > 0 for marker in self.cells
                   for regions, measure in ((self.cells, dx), (self.walls, ds)))

    def spellings(self):
        """Each with its name: F and J."""
        y, v = self.y, fd.TestFunction(self.y.function_space())
        bulk = self.kappa * inner(grad(y), grad(v)) + (self.sigma * y - self.source) * v
        wall, push, miss = self.robin * y * v, -self.gain * self.u * v, (y - self.target) ** 2 / 2
        dc, acts = (ds, self.walls) if self.on_boundary else (dx, self.cells)
        on_walls = self.weight * miss

        yield "indicators", (bulk * dx + wall * ds + acts[BOTH] * push * dc,
                             self.cells[SEEN] * miss * dx + self.walls[SEEN] * on_walls * ds)
        J = miss * dx(SEEN) + on_walls * ds(SEEN)
        yield "marked", (bulk * dx + wall * ds + push * dc(BOTH), J)
        subset = fd.SubDomainData(self.cells[SEEN] > 0)
        yield "split and reordered", (
            push * dc(RIGHT) + wall * ds((REST, BOTH)) + bulk * dx(REST) + push * dc(LEFT)
            + bulk * dx((RIGHT, LEFT)), on_walls * ds(SEEN) + miss * dx(subdomain_data=subset))
        # A marker that is listed twice counts twice. A plain measure counts once for each marker
        # that the form names, so here twice on BOTH, which the two terms after it make up for.
        plain, other = (wall, bulk * dx) if self.on_boundary else (bulk, wall * ds)
        yield "overlapping", (
            other + plain * dc - plain / 2 * dc(BOTH) - plain / 2 * dc((LEFT, RIGHT))
            + push / 2 * dc((BOTH, LEFT)) + push / 4 * dc((RIGHT, RIGHT)), J)

    def objective(self, F, J):
        """The solver's, once Firedrake has confirmed it and the state."""
        solution = SemismoothNewton(VariationalControlProblem(
            F, J, state=self.y, control=self.u, alpha=self.alpha, beta=self.beta,
            control_bounds=self.bounds)).solve()
        state, control = Function(self.y.function_space()), solution.control_on(self.mesh)
        fd.solve(fd.replace(F, {self.y: state, self.u: control}) == 0, state,
                 solver_parameters=DIRECT)
        assert fd.errornorm(state, solution.state) <= 1e-7 * fd.norm(state), "another state"
        cost = Constant(self.alpha / 2) * control ** 2 + Constant(self.beta) * abs(control)
        objective = (fd.assemble(fd.replace(J, {self.y: state}))
                     + fd.assemble(cost * (ds if self.on_boundary else dx)))
        assert abs(solution.objective / objective - 1) < 1e-7, "another objective"
        return solution.objective


def usable(seed, kinds=KINDS):
    """The seed's draw, or if one of its regions is empty, another of the same kind."""
    while not (draw := Draw(seed, kinds)).is_usable():
        seed += 1000 * len(kinds)
    return draw


def spread(draw):
    """The largest relative difference between the objectives of the spellings."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        objectives = [draw.objective(*forms) for _, forms in draw.spellings()]
    return np.ptp(objectives) / min(objectives)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("kinds", nargs="?", choices=("all", "quick"), default="all")
    arguments = parser.parse_args()
    counts, failed, largest = Counter(), [], 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        draw = usable(seed, QUICK_KINDS if arguments.kinds == "quick" else KINDS)
        counts[f"{draw.dimension}D {'boundary' if draw.on_boundary else 'cells'}"] += 1
        try:
            largest = max(largest, found := spread(draw))
            assert found < TOLERANCE, f"the objectives differ by {found:.1e}"
        except Exception as failure:
            failed.append(seed)
            fd.PETSc.Sys.Print(f"seed {seed}: {type(failure).__name__}: {failure}")
        if seed % 10 == 0:
            gc.collect()
            fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    fd.PETSc.Sys.Print(f"{dict(counts)}. The objectives differ by up to {largest:.1e}.\n"
                       f"{len(failed)} of {arguments.count} draws failed. Their seeds: {failed}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
