"""Times control in time beside a reduced method: ``python -m benchmarks.transient``.

A sparse, bounded control of the heat equation follows a pattern that drifts. The peer is Newton-CG,
which sweeps forward and backward through the time steps with one Cholesky factor. Each run has a
process of its own and one core. Its time runs from the finished mesh to the solution, with the
kernels compiled, and its memory is the peak of the process. Run nothing else meanwhile.

Each solver gets the loosest tolerance that gives the control to 1e-6 on a coarser mesh. Every timed
run is then checked against a tight solve on its own mesh, and is repeated with a tenth of the
tolerance if it misses.
"""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from benchmarks.accuracy import ACCURACY, TIGHTEST, AccuracyError
from benchmarks.cases import Case
from benchmarks.gmsh_files import GmshError, mesh_file
from benchmarks.launch import Launcher, Result
from benchmarks.report import header

STEPS = 64
LIMIT = 600  # Seconds.
PEERS = ("cholmod", "cholmod-columns")

_PLATE, _BLOCK = Case("plate", 8 / 0.032, 1 / 0.032, ()), Case("block", 1 / 0.03, None, ())
CASES = {"plate": _PLATE, "plate-small-alpha": replace(_PLATE, alpha=1e-6),
         "block": _BLOCK, "block-small-alpha": replace(_BLOCK, alpha=1e-6)}


class TaskError(RuntimeError):
    """A process failed, or ran out of time."""


def coarser(case: Case) -> Case:
    """The mesh on which tolerances are searched for. It has about a sixteenth of the nodes."""
    return replace(case, n=max(case.n / 16 ** (1 / case.dimension), min(case.n, 6)))


def launch(task: str, case: Case, *, seconds: float, **keywords: object) -> Any:
    """What that task of `transient_measure` returns, in a new process."""
    mesh_file(case), mesh_file(case.miniature())
    output, failure = Launcher(None, seconds).run(
        "benchmarks.transient_measure", [task, json.dumps({"case": asdict(case), **keywords})])
    if failure:
        raise TaskError(f"{task} {keywords.get('solver', 'fd_bddc')}: {failure}")
    return json.loads(output.splitlines()[-1])


def compare(case: Case, steps: int, peers: Sequence[str], options: Mapping[str, str],
            repeats: int, limit: float,
            tolerances: Sequence[float] = ()) -> tuple[Result, dict[str, list[Result]]]:
    """The tight solve, and each solver's runs. The solvers take turns while the limit allows.

    `tolerances` are fd_bddc's and the peers', if they are not to be searched for.
    """
    end, solvers = time.monotonic() + limit, ["fd_bddc", *peers]
    run = partial(launch, seconds=limit, steps=steps, options=options)
    rtols = (dict.fromkeys(peers, tolerances[1]) | {"fd_bddc": tolerances[0]} if tolerances
             else run("search", coarser(case), solvers=solvers))
    runs: dict[str, list[Result]] = {solver: [] for solver in solvers}
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/controls.npy"
        reference = run("save_reference", case, path=path)

        def accurate(solver: str) -> Result:
            while True:
                result: Result = run("measure", case, path=path, solver=solver, rtol=rtols[solver])
                if result["error"] <= ACCURACY:
                    return result
                if rtols[solver] < 2 * 10 ** -TIGHTEST:
                    raise AccuracyError(f"{solver}'s error stays at {result['error']:.1e}")
                rtols[solver] /= 10

        for _ in range(repeats):
            start = time.monotonic()
            for solver in solvers:
                runs[solver].append(accurate(solver))
            if 2 * time.monotonic() - start > end:
                break
    return reference, runs


def table(runs: Mapping[str, Sequence[Result]]) -> Iterator[str]:
    """The lines of a table in Markdown, with the medians of each solver's runs."""
    yield from header("solver", "seconds", "over fd_bddc", "peak GB", "over fd_bddc",
                      "Newton steps", "iterations", "tolerance", "error", "objective",
                      "runs").splitlines()
    medians = {solver: (statistics.median(run["seconds"] for run in results),
                        statistics.median(run["gigabytes"] for run in results))
               for solver, results in runs.items()}
    our_seconds, our_gigabytes = medians["fd_bddc"]
    for solver, (seconds, gigabytes) in medians.items():
        last = runs[solver][-1]
        yield (f"| {solver} | {seconds:.2f} | {seconds / our_seconds:.2f} | {gigabytes:.2f} | "
               f"{gigabytes / our_gigabytes:.2f} | {last['steps']} | {last['iterations']} | "
               f"{last['tolerance']:.0e} | {last['error']:.1e} | {last['objective']:.12g} | "
               f"{len(runs[solver])} |")


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.transient", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, metavar="CASE", default=["plate"],
                        help=f"from {', '.join(CASES)}; by default plate")
    parser.add_argument("--peers", nargs="*", choices=PEERS, metavar="PEER", default=PEERS,
                        help="cholmod, and cholmod-columns, which stores its factor by columns; by "
                             "default both, and with none only fd_bddc is run")
    parser.add_argument("--n", type=int, default=0,
                        help=f"cells to a unit of length ({_PLATE.n:.0f} for the plate, "
                             f"{_BLOCK.n:.0f} for the block); the plate is refined as far as it "
                             "can be without passing this")
    parser.add_argument("--steps", type=int, default=STEPS, help=f"time steps ({STEPS})")
    parser.add_argument("--repeats", type=int, default=3,
                        help="how often each is measured, if that fits into the limit (3)")
    parser.add_argument("--limit", type=float, default=LIMIT,
                        help=f"seconds for a case's repeats, and for any one process ({LIMIT})")
    parser.add_argument("--tolerances", type=float, nargs=2, default=(), metavar=("OURS", "THEIRS"),
                        help="start from these, without the search")
    parser.add_argument("--options", nargs="+", default=[], metavar="OPTION=VALUE",
                        help="solver parameters for fd_bddc")
    arguments = parser.parse_args(words)
    if min(arguments.steps, arguments.repeats, arguments.n + 1) < 1:
        parser.error("--n, --steps and --repeats count something. Give 1 or more.")
    if not all("=" in word for word in arguments.options):
        parser.error("give each of --options as OPTION=VALUE.")
    options, failures = dict(word.split("=", 1) for word in arguments.options), []
    for name in arguments.cases:
        case = CASES[name].resized(arguments.n)
        try:
            reference, runs = compare(case, arguments.steps, arguments.peers, options,
                                      arguments.repeats, arguments.limit, arguments.tolerances)
        except (AccuracyError, GmshError, TaskError) as error:
            failures.append(f"{name} failed: {error}\n")
            continue
        print(f"{name}: {reference['nodes']:,} nodes, {arguments.steps} time steps, "
              f"α = {case.alpha:g}, one core, medians of first solves. A tight solve has the "
              f"objective {reference['objective']:.12g}.\n", *table(runs), "", sep="\n", flush=True)
    if failures:
        parser.exit(1, "".join(failures))


if __name__ == "__main__":
    main()
