"""Fit the cost model of docs/performance.md, and predict: ``python -m benchmarks.cost_model``."""

import tempfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from benchmarks.launch import Launcher, Result

COARSE_EVENTS = "BDDCCoarseFactor", "BDDCCoarseSolve"
LATENCY = 5e-6  # Assumed of a cluster's network, in seconds.
# (n, H/h). The first three give the local work, and all give the coarse problem.
SERIAL = (256, 16), (512, 16), (1024, 16), (1024, 8), (1024, 4)
PREDICTED = (1024, 16), (2048, 32), (4096, 32), (8192, 32)


@dataclass(frozen=True)
class Model:
    """T = t₀ + e (c N + a S) / P + b S^1.5 + L (m + r) log₂ P, with e = 1 on one rank."""

    t0: float
    c: float
    a: float
    b: float
    m: float
    r: float
    e: float = 1

    def shared(self, n: int, size: int) -> float:
        return self.c * n ** 2 + self.a * (n / size) ** 2

    def unshared(self, n: int, size: int, ranks: Any) -> Any:
        return self.t0 + self.b * (n / size) ** 3 + LATENCY * (self.m + self.r) * np.log2(ranks)

    def seconds(self, n: int, size: int, ranks: Any) -> Any:
        return (np.where(ranks > 1, self.e, 1) * self.shared(n, size) / ranks
                + self.unshared(n, size, ranks))


def fit(terms: Any, values: Any) -> Any:
    """Non-negative coefficients of the terms, with the least relative errors."""
    return nnls(np.array(terms, float) / np.array(values)[:, None], np.ones(len(values)))[0]


def coarse_seconds(result: Result) -> float:
    return sum(result["phases"][event] for event in COARSE_EVENTS)


def print_table(header: str, rows: list[str]) -> None:
    print(f"\n| {header} |", "| --- " * (header.count("|") + 1) + "|",
          *(f"| {row} |" for row in rows), sep="\n")


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        def measure(n: int, size: int, ranks: int = 1) -> Result:
            result = Launcher(cache).measure("experiment1", "bddc", n, ranks,
                                             [f"fd_bddc_subdomain_size={size}"])
            if "failure" in result:
                raise SystemExit(f"n = {n} on {ranks} ranks: {result['failure']}")
            return result

        serial = {key: measure(*key) for key in SERIAL}
        pair = measure(1024, 16, ranks=2)
        parallel = {ranks: measure(256, 16, ranks) for ranks in (2, 4, 8)}

    t0, c = fit([(1, n ** 2) for n, _ in SERIAL[:3]],
                [serial[key]["seconds"] - coarse_seconds(serial[key]) for key in SERIAL[:3]])
    a, b = fit([((n / size) ** 2, (n / size) ** 3) for n, size in SERIAL],
               [coarse_seconds(result) for result in serial.values()])
    m, r = (fit([[np.log2(ranks)] for ranks in parallel],
                [result["traffic"][name] for result in parallel.values()])[0]
            for name in ("messages", "reductions"))
    model = Model(t0, c, a, b, m, r)
    model = replace(model, e=2 * (pair["seconds"] - model.unshared(1024, 16, 2))
                    / model.shared(1024, 16))
    print(", ".join(f"{name} = {value:.3g}" for name, value in vars(model).items()))

    print_table("n | H/h | subdomains | seconds | coarse problem | its fit", [
        f"{n} | {size} | {(n // size) ** 2:,} | {result['seconds']:.2f} | "
        f"{coarse_seconds(result):.3f} | {a * (n / size) ** 2 + b * (n / size) ** 3:.3f}"
        for (n, size), result in serial.items()])
    print_table("ranks | iterations | messages | MB | reductions", [
        "{} | {} | {messages:.0f} | {:.2f} | {reductions:.0f}".format(
            ranks, result["iterations"], result["traffic"]["bytes"] / 1e6, **result["traffic"])
        for ranks, result in parallel.items()])
    rows, ranks = [], np.arange(1, 10_000)
    for n, size in PREDICTED:
        seconds = model.seconds(n, size, ranks)
        end = np.argmax(seconds < 2 * model.unshared(n, size, ranks))
        rows.append(f"{n} | {size} | {seconds[0]:.1f} | {ranks[end]} | {seconds[end]:.1f}")
    print_table("n | H/h | seconds on one rank | ranks where scaling ends | seconds there", rows)


if __name__ == "__main__":
    main()
