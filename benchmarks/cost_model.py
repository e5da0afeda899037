"""Fit the cost model of docs/performance.md, and predict: ``python -m benchmarks.cost_model``."""

import re
import tempfile
from dataclasses import dataclass
from math import log2, sqrt
from statistics import geometric_mean

from benchmarks.launch import Launcher, Result
from benchmarks.report import header

LATENCY = 5e-6  # Assumed of a cluster's network, in seconds.
# As `fd_bddc_levels: auto` has them in 2D.
GROUP, MANY_SUBDOMAINS, MANY_RANKS = 64, 10_000, 64
# The prediction is for H/h = 16 and this many subdomains on each rank, as at n = 1024.
SHARE = 4096


@dataclass(frozen=True)
class Model:
    """The time of Experiment 1 on P ranks, each of which has SHARE subdomains."""

    setup: float
    """Seconds for all but the iterations and the coarse levels."""
    iteration: float
    """Seconds for each iteration, less the coarse levels."""
    k: float
    """Iterations with two levels."""
    g: float
    """The factor by which a further level raises them."""
    a: float
    """Seconds for each cell of a level above the first."""
    b: float
    """Seconds for a direct solve of S cells, over S^1.5."""
    m: float
    """Messages of the busiest rank, for each iteration and level."""
    r: float
    """Reductions, likewise."""
    e: float
    """How much slower a rank is beside another than alone."""

    def predict(self, ranks: int) -> tuple[int, float, float]:
        """The levels, iterations and seconds."""
        cells, busy, levels, coarse = SHARE * ranks, ranks, 2, 0.0
        while cells > MANY_SUBDOMAINS or busy > MANY_RANKS:
            coarse += self.a * max(cells / busy, GROUP)
            cells, levels = cells // GROUP, levels + 1
            busy = min(busy, cells)
        iterations = self.k * self.g ** (levels - 2)
        work = self.setup + iterations * self.iteration + coarse + self.b * cells ** 1.5
        waiting = LATENCY * iterations * (levels - 1) * (self.m + self.r * log2(ranks))
        return levels, iterations, self.e * work + waiting if ranks > 1 else work


def measure(n: int, ranks: int, *options: str) -> Result:
    result = Launcher(None).measure("experiment1", "bddc", n, ranks, options)
    if "failure" in result:
        raise SystemExit(f"n = {n} on {ranks} ranks: {result['failure']}")
    return result


def traffic() -> tuple[float, float]:
    """Print what three levels send and factorise, with 128² cells a rank. Returns m and r."""
    print(header("ranks", "iterations", "messages", "MB", "reductions", "largest subdomain",
                 "largest on level 2", "last level"))
    for ranks in 4, 9, 16:
        with tempfile.NamedTemporaryFile("r") as view:
            result = measure(round(128 * sqrt(ranks)), ranks, "fd_bddc_subdomain_size=8",
                             "fd_bddc_levels=3", f"ksp_view=:{view.name}")
            sizes = re.findall(r"(\d+)(?: unknowns each| coarse unknowns)", view.read())[-3:]
        sent, iterations = result["traffic"], result["iterations"]
        print(f"| {ranks} | {iterations} | {sent['messages']:.0f} | {sent['bytes'] / 1e6:.2f} | "
              f"{sent['reductions']:.0f} | {' | '.join(sizes)} |", flush=True)
    return sent["messages"] / iterations / 2, sent["reductions"] / iterations / 2


def main() -> None:
    m, r = traffic()
    alone, pair = measure(512, 1), measure(720, 2)
    # Imported last, since a process that has started MPI cannot call mpiexec.
    from benchmarks.levels import study

    serial = study("experiment1")
    plain, phases = serial[16, 2], serial[16, 2]["phases"]
    iterating = phases["BDDCApply"] - phases["BDDCCoarseSolve"]
    model = Model(
        setup=plain["seconds"] - plain["coarse"] - iterating,
        iteration=iterating / plain["iterations"], k=plain["iterations"],
        g=geometric_mean(result["iterations"] / serial[size, levels - 1]["iterations"]
                         for (size, levels), result in serial.items() if levels > 2),
        a=geometric_mean(serial[size, 4]["coarse"] / (1024 / size) ** 2 for size in (4, 16)),
        b=plain["coarse"] / SHARE ** 1.5, m=m, r=r,
        e=2 * (pair["seconds"] / pair["nodes"]) / (alone["seconds"] / alone["nodes"]))
    print("\n" + ", ".join(f"{name} = {value:.3g}" for name, value in vars(model).items()))
    print("\nPredictions\n\n" + header("ranks", "nodes", "levels", "iterations", "seconds",
                                       "efficiency"))
    for ranks in 1, 10, 100, 1000, 10_000:
        levels, iterations, seconds = model.predict(ranks)
        print(f"| {ranks:,} | {ranks * SHARE * 16 ** 2:.0e} | {levels} | {iterations:.0f} | "
              f"{seconds:.1f} | {model.predict(1)[2] / seconds:.0%} |")


if __name__ == "__main__":
    main()
