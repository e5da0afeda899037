"""Turns measurements into the benchmark's two tables."""

from collections.abc import Iterator, Mapping
from statistics import median_low
from typing import NamedTuple

from benchmarks.accuracy import AGREEMENT
from benchmarks.cases import CASES, GEOMETRIC, PEERS, SOLVERS
from benchmarks.launch import Result

#: The time for each node is compared between these cases.
SMALL, LARGE = "plate-small", "plate-large"
_SOLVES = {"seconds": "first solve", "later": "later solve"}


class Run(NamedTuple):
    case: str
    solver: str
    ranks: int
    cores: int = 1
    """The number of cores that a serial run may use."""
    default_tolerance: bool = False

    @property
    def label(self) -> str:
        return (SOLVERS[self.solver] + f", {self.ranks} ranks" * (self.ranks > 1)
                + f", serial on {self.cores} cores" * (self.cores > 1)
                + ", default tolerance" * self.default_tolerance)


def typical(repeats: list[Result], statistic: str) -> Result:
    """The best or the median of each time and of the memory, or a failed repeat if there is any."""
    for result in repeats:
        if "failure" in result:
            return result
    choose = min if statistic == "best" else median_low

    def chosen(key: str) -> Result:
        value = choose(result[key] for result in repeats)
        return next(result for result in repeats if result[key] == value)

    return {**chosen("seconds"),
            **{key: chosen("later")[key] for key in ("later", "later_phases")},
            **{key: chosen("gigabytes")[key] for key in ("gigabytes", "mesh_gigabytes")},
            "compilation": repeats[0]["compilation"]}  # Only the first repeat compiles.


def header(*columns: str) -> str:
    """The first two lines of a table in Markdown."""
    return f"| {' | '.join(columns)} |\n" + "| --- " * len(columns) + "|"


_COLUMNS = ("case", "solver", "first solve, s", "later solve, s", "peak GB", "mesh alone, GB",
            "tolerance", "error of control", "Newton steps", "iterations", "objective",
            "compiling, s", "nodes")
HEADER = header(*_COLUMNS)


def row(run: Run, result: Result) -> str:
    if "failure" in result:
        return f"| {run.case} | {run.label} | {result['failure']} |" + " |" * (len(_COLUMNS) - 3)

    def cell(key: str, form: str) -> str:
        return format(result[key], form) if result.get(key) else ""

    return "| " + " | ".join([
        run.case, run.label, cell("seconds", ".2f"), cell("later", ".2f"), cell("gigabytes", ".2f"),
        cell("mesh_gigabytes", ".2f"), cell("tolerance", ".0e"), cell("error", ".1e"),
        cell("steps", "d"), str(result["iterations"]), cell("objective", ".10g"),
        cell("compilation", ".1f"), cell("nodes", ",")]) + " |"


def ratios(results: Mapping[Run, Result]) -> Iterator[tuple[str, str, float]]:
    """Each ratio of which both parts were measured, as its case, its meaning and its value."""
    found = {run: result for run, result in results.items() if "failure" not in result}
    for run, ours in found.items():
        for what, ratio in _comparisons(run, ours, found):
            yield run.case, f"{run.label}: {what}", ratio
    for run, large in found.items():
        if run.case == LARGE and (small := found.get(run._replace(case=SMALL))):
            growth = large["nodes"] / small["nodes"]
            yield (LARGE, f"time for each node over {SMALL}, with {growth:.1f} times the nodes: "
                   f"{run.label}", large["seconds"] / small["seconds"] / growth)


def _comparisons(run: Run, ours: Result,
                 found: Mapping[Run, Result]) -> Iterator[tuple[str, float]]:
    """The ratios between one run and those that it is judged against."""
    if run.solver in ("own2", "own4"):
        if peer := found.get(run._replace(solver="multigrid")):
            for key, solve in _SOLVES.items():
                yield f"{solve}, speed over {SOLVERS['multigrid']}", peer[key] / ours[key]
        if newton := found.get(run._replace(solver="bddc")):
            for key, solve in _SOLVES.items():
                yield f"{solve}, time over fd_bddc's", ours[key] / newton[key]
    if run.solver != "bddc":
        return
    if (alone := run._replace(ranks=1, cores=1)) != run and alone in found:
        for key, solve in _SOLVES.items():
            yield f"{solve}, speed over one core", found[alone][key] / ours[key]
    if baseline := found.get(run._replace(solver="baseline")):
        for key, solve in _SOLVES.items():
            yield f"{solve}, time over the baseline's", ours[key] / baseline[key]
        yield "peak memory over the baseline's", ours["gigabytes"] / baseline["gigabytes"]
    peers = {peer: found[other] for peer in PEERS
             if (other := Run(run.case, peer, run.ranks, run.cores)) in found}
    if peers:
        for key, solve in _SOLVES.items():
            seconds, fastest = min((result[key], peer) for peer, result in peers.items())
            yield f"{solve}, speed over the fastest peer ({SOLVERS[fastest]})", seconds / ours[key]
        least, leanest = min((result["gigabytes"], peer) for peer, result in peers.items())
        yield f"peak memory over the leanest peer's ({SOLVERS[leanest]})", ours["gigabytes"] / least


def disagreements(results: Mapping[Run, Result]) -> Iterator[str]:
    """A sentence for each solver whose objective is not that of the first on the same mesh.

    Tight solves must agree to `AGREEMENT`. A timed solve with a looser tolerance must also come
    within that tolerance.
    """
    first: dict[tuple[str, int, bool], tuple[Run, float]] = {}
    for run, result in results.items():
        if (objective := result.get("objective")) is None:
            continue
        # A refined cube has other tetrahedra than one that is made directly.
        other_cells = CASES[run.case].geometry == "cube" and run.solver in GEOMETRIC
        tight = result.get("tight_objective", objective)
        reference, expected = first.setdefault((run.case, result["nodes"], other_cells),
                                               (run, tight))
        for value, bound in (tight, 0), (objective, result.get("tolerance", 0)):
            if not abs(value - expected) <= max(bound, AGREEMENT) * abs(expected):
                yield (f"{run.case}: the objective is {value:.12g} with {run.label}, but "
                       f"{expected:.12g} with {reference.label}.")
                break
