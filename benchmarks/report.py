"""Turns measurements into the benchmark's two tables."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from benchmarks.cases import CASES, SOLVERS
from benchmarks.launch import Result

#: Solvers of one problem must agree on its objective to this relative tolerance.
AGREEMENT = 1e-8
#: The time for each node is compared between these cases.
SMALL, LARGE = "plate-small", "plate-large"


class Run(NamedTuple):
    case: str
    solver: str
    ranks: int

    @property
    def label(self) -> str:
        return SOLVERS[self.solver] + f", {self.ranks} ranks" * (self.ranks > 1)


def typical(repeats: list[Result], statistic: str) -> Result:
    """The repeat with the best or the median time, or a failed one if there is any."""
    for result in repeats:
        if "failure" in result:
            return result
    ordered = sorted(repeats, key=lambda result: result["seconds"])
    chosen = ordered[0 if statistic == "best" else (len(ordered) - 1) // 2]
    # Only the first repeat compiles.
    return {**chosen, "compilation": repeats[0]["compilation"]}


def header(*columns: str) -> str:
    return f"| {' | '.join(columns)} |\n" + "| --- " * len(columns) + "|"


HEADER = header("case", "solver", "seconds", "over fd_bddc", "peak GB", "Newton steps",
                "iterations", "objective", "compiling, s", "nodes")


def row(run: Run, result: Result, ours: Result) -> str:
    if "failure" in result:
        return f"| {run.case} | {run.label} | {result['failure']} |" + " |" * 7
    ratio = f"{result['seconds'] / ours['seconds']:.2f}" if "seconds" in ours else ""
    objective = "" if result["objective"] is None else f"{result['objective']:.10g}"
    return (f"| {run.case} | {run.label} | {result['seconds']:.2f} | {ratio} | "
            f"{result['gigabytes']:.2f} | {result['steps'] or ''} | {result['iterations']} | "
            f"{objective} | {result['compilation']:.1f} | {result['nodes']:,} |")


def ratios(results: Mapping[Run, Result]) -> Iterator[tuple[str, str, float]]:
    """Each ratio of which both parts were measured, as its case, its meaning and its value."""
    found = {run: result for run, result in results.items() if "failure" not in result}
    for run, other in found.items():
        if run.solver == "bddc":
            if run.ranks > 1 and (serial := found.get(run._replace(ranks=1))):
                yield (run.case, f"speed on {run.ranks} ranks over 1",
                       serial["seconds"] / other["seconds"])
        elif run.solver in ("own2", "own4"):
            if peer := found.get(run._replace(solver="multigrid")):
                yield (run.case, f"speed of an {run.label} over {SOLVERS['multigrid']}",
                       peer["seconds"] / other["seconds"])
        elif ours := found.get(run._replace(solver="bddc")):
            yield run.case, f"speed over {run.label}", other["seconds"] / ours["seconds"]
            yield run.case, f"peak memory over {run.label}", ours["gigabytes"] / other["gigabytes"]
    for run, large in found.items():
        if run.case == LARGE and (small := found.get(run._replace(case=SMALL))):
            growth = large["nodes"] / small["nodes"]
            yield (LARGE, f"time for each node over {SMALL}, with {growth:.1f} times the nodes: "
                   f"{run.label}", large["seconds"] / small["seconds"] / growth)


def disagreements(results: Mapping[Run, Result]) -> Iterator[str]:
    """A sentence for each solver whose objective is not that of the first on the same mesh."""
    first: dict[tuple[str, int, bool], tuple[Run, float]] = {}
    for run, result in results.items():
        if (objective := result.get("objective")) is None:
            continue
        # A refined cube has other tetrahedra than one that is made directly.
        other_cells = CASES[run.case].geometry == "cube" and run.solver == "multigrid"
        reference, expected = first.setdefault((run.case, result["nodes"], other_cells),
                                               (run, objective))
        if not abs(objective - expected) <= AGREEMENT * abs(expected):
            yield (f"{run.case}: the objective is {objective:.12g} with {run.label}, but "
                   f"{expected:.12g} with {reference.label}.")
