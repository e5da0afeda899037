"""Time fd_bddc and its peers, each in a process of its own, in turn. Run nothing else meanwhile."""

import argparse
import tempfile
from typing import Any

from benchmarks.launch import Launcher

CASES = ("experiment1", "small-alpha", "experiment2", "experiment3", "jittered", "cube")
SOLVERS = {"bddc": "fd_bddc", "multigrid": "multigrid", "mumps2": "two-field MUMPS",
           "mumps4": "four-field MUMPS", "poisson": "one Poisson solve"}


def row(case: str, solver: str, result: dict[str, Any], ours: float | None) -> str:
    if "failure" in result:
        return f"| {case} | {SOLVERS[solver]} | {result['failure']} | | | | | | |"
    ratio = f"{result['seconds'] / ours:.2f}" if ours else ""
    objective = f"{result['objective']:.10g}" if "objective" in result else ""
    return (f"| {case} | {SOLVERS[solver]} | {result['seconds']:.2f} | {ratio} | "
            f"{result['gigabytes']:.2f} | {result['steps'] or ''} | {result['iterations']} | "
            f"{objective} | {result['compilation']:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser("./run benchmark", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--n", type=int, default=0, help="cells a side (512; 48 for the cube)")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--options", nargs="+", default=[], metavar="OPTION=VALUE",
                        help="solver parameters for fd_bddc")
    parser.add_argument("--limit", type=float, default=Launcher.seconds,
                        help="seconds for each process")
    parser.add_argument("--memory", type=float, default=Launcher.gigabytes,
                        help="gigabytes for each solver")
    parser.add_argument("--phases", action="store_true",
                        help="show fd_bddc's phases, and the messages of its busiest rank")
    arguments = parser.parse_args()

    print("| case | solver | seconds | over fd_bddc | peak GB | Newton steps | iterations "
          "| objective | compiling, s |\n" + "| --- " * 9 + "|")
    with tempfile.TemporaryDirectory() as cache:
        launcher = Launcher(cache, arguments.limit, arguments.memory)
        for case in arguments.cases:
            ours = None
            for solver in (name for name in SOLVERS if name in arguments.solvers):
                result = launcher.measure(case, solver, arguments.n, arguments.ranks,
                                          arguments.options)
                if solver == "bddc":
                    ours = result.get("seconds")
                print(row(case, solver, result, ours), flush=True)
                if solver == "bddc" and arguments.phases:
                    print(", ".join(f"{name} {value:.3g}" for part in ("phases", "traffic")
                                    for name, value in result.get(part, {}).items()))


if __name__ == "__main__":
    main()
