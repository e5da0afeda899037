"""Time fd_bddc and its peers, each in a process of its own, in turn. Run nothing else meanwhile.

Each solver gets the loosest tolerance that gives the control to 1e-6. A process then builds the
mesh, and times the first solve on it and a later one by a new solver. Building takes longer than
solving, so a case takes several minutes.

The cases that are not grids need the program gmsh (apt-get install gmsh). Their meshes are made
once, and kept in ~/.cache/fd_bddc/meshes.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks import report
from benchmarks.cases import CASES, DEFAULT_CASES, EXPERTS, GEOMETRIC, SOLVERS
from benchmarks.gmsh_files import make_all
from benchmarks.launch import Launcher, Result, check_baseline, usable_cpus
from benchmarks.report import Run

#: The solvers that --options and --phases are for.
TAKE_OPTIONS = ("bddc", "baseline", "own2", "own4")


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("./run benchmark", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, metavar="CASE", default=DEFAULT_CASES,
                        help=f"from {', '.join(CASES)}; by default {', '.join(DEFAULT_CASES)}")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, metavar="SOLVER",
                        help=f"from {', '.join(SOLVERS)}; by default each case has its own, and "
                             "none has MUMPS, which takes minutes")
    parser.add_argument("--n", type=int, default=0,
                        help="cells to a unit of length (512 for the squares, 48 for the cube); a "
                             "hierarchy is refined as far as it can without passing this")
    parser.add_argument("--ranks", type=int,
                        help="for every solver; by default 1, and also 2 for fd_bddc on the plate "
                             "and the block")
    parser.add_argument("--cores", type=int,
                        help="also run fd_bddc as a serial script on this many cores; by default "
                             "2 on the plate and the block")
    parser.add_argument("--default-tolerance", action="store_true",
                        help="also time fd_bddc and the baseline at their default tolerance")
    parser.add_argument("--options", nargs="+", default=[], metavar="OPTION=VALUE",
                        help="solver parameters for fd_bddc; snes_rtol replaces the search for "
                             "its tolerance")
    parser.add_argument("--repeats", type=int, default=3,
                        help="how often each is measured (3); a case's solvers take turns")
    parser.add_argument("--statistic", choices=("best", "median"), default="median",
                        help="which of the repeats is shown (median)")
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

    for name, least in ("repeats", 1), ("ranks", 1), ("cores", 1), ("n", 0):
        if (value := getattr(arguments, name)) is not None and value < least:
            parser.error(f"--{name} {value} is too small. Give {least} or more.")
    for option in arguments.options:
        if "=" not in option:
            parser.error(f"--options {option} has no value. Write {option}=VALUE.")
    check_baseline(parser, arguments.baseline)
    if "baseline" in (arguments.solvers or ()) and not arguments.baseline:
        parser.error("--solvers baseline has nothing to run. Add --baseline CHECKOUT.")
    return arguments


def runs_of(name: str, arguments: argparse.Namespace) -> list[Run]:
    """The measurements of one case, with fd_bddc's first."""
    case = CASES[name]
    chosen = {*(arguments.solvers or case.solvers), *(["baseline"] if arguments.baseline else [])}
    runs = [Run(name, solver, arguments.ranks or 1) for solver in SOLVERS if solver in chosen]
    if arguments.default_tolerance:
        runs += [run._replace(default_tolerance=True) for run in runs
                 if run.solver in ("bddc", "baseline")]
    usual = case.parallel and not arguments.ranks and not arguments.solvers
    if usual:
        runs.insert(1, Run(name, "bddc", 2))
    if (cores := arguments.cores or (2 if usual else 1)) > 1:
        runs.insert(1, Run(name, "bddc", 1, cores))
    return runs


def obstacle(run: Run, n: int = 0) -> str | None:
    """Why the solver does not suit the case, if it does not."""
    case, ours = CASES[run.case].resized(n), run.solver in ("bddc", "baseline", "mumps4")
    if run.solver in GEOMETRIC and not case.coarsest:
        return "needs a hierarchy"
    if run.solver == "block-multigrid" and (case.jittered or not case.refinements):
        return "needs nested meshes"
    if run.solver in ("own2", "own4", *EXPERTS) and case.experiment != 1:
        return "written for Experiment 1 only"
    if run.solver in EXPERTS and run.ranks > 1:
        return "written for one rank only"
    if case.gamma is not None and not ours:
        return "not written for this state bound"
    if len(case.betas) > 1 and not ours and run.solver not in EXPERTS:
        return "not written for a sweep"
    return None


def needs_tolerance(run: Run, options: list[str]) -> bool:
    """Whether the run's tolerance is ours to find."""
    given = any(option.startswith("snes_rtol=") for option in options)
    return not (run.default_tolerance or run.solver == "poisson"
                or (given and run.solver in TAKE_OPTIONS))


def measure_case(name: str, arguments: argparse.Namespace, launcher: Launcher) -> dict[Run, Result]:
    """Find the tolerances, measure, and print each row as soon as its last repeat is done."""
    runs, n, options = runs_of(name, arguments), arguments.n, arguments.options
    searching = [run for run in runs if not obstacle(run, n) and needs_tolerance(run, options)]
    calibrations = launcher.calibrate(name, list(dict.fromkeys(run.solver for run in searching)),
                                      n, options)

    def measure(run: Run) -> Result:
        if reason := obstacle(run, n):
            return {"failure": reason}
        known = calibrations[run.solver] if run in searching else {}
        if "failure" in known:
            return known
        result = launcher.measure(name, run.solver, n, run.ranks, options,
                                  known.get("tolerance", 0), run.cores)
        # The search ran on one rank, so its error and its compiling are not those of several.
        return result | {key: value for key, value in known.items()
                         if run.ranks == 1 or key not in ("error", "compilation")}

    repeats: dict[Run, list[Result]] = {run: [] for run in runs}
    results: dict[Run, Result] = {}
    for remaining in reversed(range(arguments.repeats)):
        for run, found in repeats.items():
            if not (found and "failure" in found[-1]):
                found.append(measure(run))
            if remaining:
                continue
            results[run] = result = report.typical(found, arguments.statistic)
            print(report.row(run, result), flush=True)
            if arguments.phases and run.solver in TAKE_OPTIONS and "failure" not in result:
                for solve, figures in (("first", result["phases"] | result["traffic"]),
                                       ("later", result["later_phases"])):
                    print(f"{solve}:", ", ".join(f"{what} {value:.3g}"
                                                 for what, value in figures.items()))
    return results


def main(words: list[str]) -> int:
    """Returns 1 if two solvers disagree on an objective."""
    arguments, results = parse(words), {}
    make_all(CASES[name].resized(arguments.n) for name in arguments.cases)
    if not usable_cpus():
        print("This system cannot hold a process to one core. For times on one core, add "
              "--options fd_bddc_threads=1.", file=sys.stderr)
    print(report.HEADER, flush=True)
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
