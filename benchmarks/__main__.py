"""Time fd_bddc and its peers, each in a process of its own, in turn. Run nothing else meanwhile.

The cases that are not grids need the program gmsh (apt-get install gmsh). Their meshes are made
once, and kept in ~/.cache/fd_bddc/meshes.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import report
from benchmarks.cases import CASES, DEFAULT_CASES, GEOMETRIC, SOLVERS
from benchmarks.gmsh_files import make_all
from benchmarks.launch import Launcher, Result
from benchmarks.report import Run


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("./run benchmark", description=__doc__)
    extra = [name for name in CASES if name not in DEFAULT_CASES]
    parser.add_argument("--cases", nargs="+", choices=CASES, metavar="CASE", default=DEFAULT_CASES,
                        help=f"from {', '.join(CASES)}; by default all but {', '.join(extra)}")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, metavar="SOLVER",
                        help=f"from {', '.join(SOLVERS)}; by default each case has its own, and "
                             "none has MUMPS, which takes minutes")
    parser.add_argument("--n", type=int, default=0,
                        help="cells to a unit of length (512 for the squares, 48 for the cube); a "
                             "hierarchy is refined as far as it can without passing this")
    parser.add_argument("--ranks", type=int,
                        help="for every solver; by default 1, and also 2 for fd_bddc on the plate "
                             "and the block")
    parser.add_argument("--options", nargs="+", default=[], metavar="OPTION=VALUE",
                        help="solver parameters for fd_bddc")
    parser.add_argument("--repeats", type=int, default=1,
                        help="how often each is measured; a case's solvers take turns")
    parser.add_argument("--statistic", choices=("best", "median"), default="best",
                        help="which of the repeats is shown (best)")
    parser.add_argument("--baseline", type=Path, metavar="CHECKOUT",
                        help="also time the fd_bddc of another checkout")
    parser.add_argument("--limit", type=float, default=Launcher.seconds,
                        help="seconds for each process")
    parser.add_argument("--memory", type=float, default=Launcher.gigabytes,
                        help="gigabytes for each solver")
    parser.add_argument("--keep-kernels", action="store_true",
                        help="use Firedrake's cache of compiled kernels, and not an empty one")
    parser.add_argument("--phases", action="store_true",
                        help="show fd_bddc's phases, and the messages of its busiest rank")
    arguments = parser.parse_args(words)

    for name, least in ("repeats", 1), ("ranks", 1), ("n", 0):
        if (value := getattr(arguments, name)) is not None and value < least:
            parser.error(f"--{name} {value} is too small. Give {least} or more.")
    for option in arguments.options:
        if "=" not in option:
            parser.error(f"--options {option} has no value. Write {option}=VALUE.")
    if arguments.baseline and not (arguments.baseline / "fd_bddc" / "__init__.py").exists():
        parser.error(f"--baseline {arguments.baseline} has no package fd_bddc. Give a checkout.")
    if "baseline" in (arguments.solvers or ()) and not arguments.baseline:
        parser.error("--solvers baseline has nothing to run. Add --baseline CHECKOUT.")
    return arguments


def runs_of(name: str, arguments: argparse.Namespace) -> list[Run]:
    """The measurements of one case, with fd_bddc's first."""
    case = CASES[name]
    chosen = {*(arguments.solvers or case.solvers), *(["baseline"] if arguments.baseline else [])}
    runs = [Run(name, solver, arguments.ranks or 1) for solver in SOLVERS if solver in chosen]
    if case.parallel and not arguments.ranks and not arguments.solvers:
        runs.insert(1, Run(name, "bddc", 2))
    return runs


def obstacle(run: Run) -> str | None:
    """Why the solver does not suit the case, if it does not."""
    case = CASES[run.case]
    if run.solver in GEOMETRIC and not case.coarsest:
        return "needs a hierarchy"
    if run.solver in ("own2", "own4") and case.experiment != 1:
        return "written for Experiment 1 only"
    return None


def measure_case(name: str, arguments: argparse.Namespace, launcher: Launcher) -> dict[Run, Result]:
    """Measure, and print each row as soon as its last repeat is done."""
    repeats: dict[Run, list[Result]] = {run: [] for run in runs_of(name, arguments)}
    results: dict[Run, Result] = {}
    for remaining in reversed(range(arguments.repeats)):
        for run, found in repeats.items():
            if reason := obstacle(run):
                found.append({"failure": reason})
            elif not (found and "failure" in found[-1]):
                found.append(launcher.measure(name, run.solver, arguments.n, run.ranks,
                                              arguments.options))
            if remaining:
                continue
            results[run] = result = report.typical(found, arguments.statistic)
            ours = results.get(Run(name, "bddc", arguments.ranks or 1), {})
            print(report.row(run, result, ours), flush=True)
            if arguments.phases and run.solver in ("bddc", "baseline", "own2", "own4"):
                figures = result.get("phases", {}) | result.get("traffic", {})
                print(", ".join(f"{what} {value:.3g}" for what, value in figures.items()))
    return results


def main(words: list[str]) -> int:
    """Returns 1 if two solvers disagree on an objective."""
    arguments, results = parse(words), {}
    make_all(CASES[name].resized(arguments.n) for name in arguments.cases)
    print(report.HEADER)
    with tempfile.TemporaryDirectory() as cache:
        launcher = Launcher(None if arguments.keep_kernels else cache, arguments.limit,
                            arguments.memory, arguments.baseline)
        for name in arguments.cases:
            results |= measure_case(name, arguments, launcher)
    if ratios := [f"| {case} | {what} | {ratio:.2f} |"
                  for case, what, ratio in report.ratios(results)]:
        print("", report.header("case", "measure", "ratio"), *ratios, sep="\n")
    disagreements = list(report.disagreements(results))
    for sentence in disagreements:
        print(sentence, file=sys.stderr)
    return 1 if disagreements else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
