"""Times a gradient beside the solve, on the plate: ``python -m benchmarks.derivatives``.

The problem is Experiment 1, with a conductivity in each cell as the Function to differentiate by.
fd_bddc has its default options and one core. The solve is not taped, and starts from no guess. A
gradient is pyadjoint's whole ``derivative``, the first one after a taped solve.
"""

import argparse
import statistics
import time
from dataclasses import replace

import firedrake as fd
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from firedrake.mesh import MeshGeometry
from pyadjoint import set_working_tape

from benchmarks import clock, meshes
from benchmarks.cases import CASES
from benchmarks.gmsh_files import GmshError
from benchmarks.problems import problems
from benchmarks.report import header
from fd_bddc import SemismoothNewton

PLATE = CASES["plate"]
ROWS = "solve", "gradient of ‖u‖²", "gradient of the objective"


def timed(mesh: MeshGeometry) -> list[float]:
    """The seconds for each of the `ROWS`."""
    kappa = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        1 + fd.SpatialCoordinate(mesh)[0] / 2)
    problem = replace(problems(PLATE, [mesh])[0], kappa=kappa).for_fd_bddc()
    start = clock.start()
    SemismoothNewton(problem).solve()
    seconds = [time.perf_counter() - start]
    with set_working_tape():
        continue_annotation()
        solution = SemismoothNewton(problem).solve()
        values = fd.assemble(solution.control ** 2 * fd.dx), solution.objective
        pause_annotation()
        for value in values:
            start = clock.start()
            ReducedFunctional(value, Control(kappa)).derivative()
            seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.derivatives", description=__doc__)
    parser.add_argument("--n", type=clock.count, default=0,
                        help=f"cells to a unit of length ({PLATE.n:g})")
    parser.add_argument("--repeats", type=clock.count, default=3,
                        help="how often each is timed (3)")
    arguments = clock.parse_for_one_core(parser)
    try:
        mesh = meshes.build(PLATE.resized(arguments.n), hierarchy=False)[-1]
    except GmshError as error:
        parser.exit(1, f"{error}\n")
    timed(mesh)  # Compiles the kernels, and decomposes the mesh.
    medians = list(map(statistics.median,
                       zip(*(timed(mesh) for _ in range(arguments.repeats)), strict=True)))
    print(f"{mesh.num_vertices():,} nodes, one core, medians of {arguments.repeats} runs\n")
    print(header("task", "seconds", "over the solve"))
    for name, seconds in zip(ROWS, medians, strict=True):
        print(f"| {name} | {seconds:.2f} | {seconds / medians[0]:.2f} |")


if __name__ == "__main__":
    main()
