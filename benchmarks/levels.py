"""Time Experiment 1 against H/h and the number of levels: ``python -m benchmarks.levels``."""

from firedrake import PETSc

from benchmarks import meshes, report
from benchmarks.cases import CASES
from benchmarks.launch import Result
from benchmarks.measure import timed, timed_on

#: For each case, its cells a side, and the pairs of H/h and levels.
STUDIES = {"experiment1": (1024, [(32, 2), (32, 3), (16, 2), (16, 3), (16, 4), (8, 2), (8, 3),
                                  (4, 2), (4, 3), (4, 4)]),
           "cube": (48, [(6, 2), (6, 3), (3, 2), (3, 3)])}


def study(name: str) -> dict[tuple[int, int], Result]:
    """Measure and print each pair of a case, all on one mesh."""
    n, pairs = STUDIES[name]
    case, results = CASES[name].resized(n), {}
    PETSc.Log.begin()
    timed(case.miniature(), "bddc", {"fd_bddc_subdomain_size": 2, "fd_bddc_levels": 3})
    mesh = meshes.build(case, hierarchy=False)
    print(f"\n{name}, n = {n}\n\n" + report.header(
        "H/h", "subdomains", "levels", "seconds", "coarse levels, s", "iterations", "objective"))
    for size, levels in pairs:
        results[size, levels] = result = timed_on(
            mesh, case, "bddc", {"fd_bddc_subdomain_size": size, "fd_bddc_levels": levels})
        print(f"| {size} | {(n // size) ** case.dimension:,} | {levels} | {result['seconds']:.2f} "
              f"| {result['coarse']:.2f} | {result['iterations']} | {result['objective']:.10g} |",
              flush=True)
    return results


if __name__ == "__main__":
    for name in STUDIES:
        study(name)
