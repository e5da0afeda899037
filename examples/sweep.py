"""What the experiment scripts share: their options, a resumable file of counts, and tables.

published_counts.csv holds Tables 1 and 2 of Antil, Kirk and Rakhimov's paper.
"""

import argparse
import csv
import gc
from functools import lru_cache
from itertools import product
from pathlib import Path
from statistics import mean

from firedrake import COMM_WORLD, PETSc
from paper_problems import mesh_at

from fd_bddc import SemismoothNewton
from fd_bddc.progress import progress

METHODS = ("bnn", "corners", "edges", "moments")
COUNT = "mean_gmres_iterations"
KEY = {"experiment": str, "level": int, "H_over_h": int, "alpha": float, "beta": float,
       "method": str, "rtol": float}
# The paper gives no GMRES tolerance. This one reproduces its counts.
RTOL = 1e-12


class Counts(dict):
    """Mean GMRES counts by KEY, kept in a CSV file. An interruption leaves the file whole."""

    def __init__(self, path):
        self.path = Path(path)
        text = self.path.read_text("utf-8-sig") if self.path.exists() else ""
        for line, row in enumerate(csv.DictReader(text.splitlines()), 2):
            try:
                key = tuple(kind(({"rtol": RTOL} | row)[name]) for name, kind in KEY.items())
                self[key] = float(row[COUNT])
            except (KeyError, TypeError, ValueError):
                raise SystemExit(f"{path}, line {line}: expected the comma-separated columns "
                                 f"{', '.join(KEY)}, {COUNT}. Mend it, or choose another "
                                 "--output.") from None
        COMM_WORLD.barrier()

    def record(self, key, solution):
        self[key] = mean(step.linear_iterations for step in solution.history)
        if COMM_WORLD.rank == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            draft = self.path.with_suffix(".part")
            with draft.open("w", newline="") as file:
                csv.writer(file).writerows([[*KEY, COUNT], *([*k, v] for k, v in self.items())])
            draft.replace(self.path)


def parameters(method, size, rtol):
    """The paper's solver: unrestarted, left-preconditioned GMRES on the interface."""
    return {"fd_bddc_type" if method == "bnn" else "fd_bddc_primal": method,
            "fd_bddc_subdomain_size": size, "fd_bddc_ksp_rtol": rtol, "snes_ksp_ew": False}


def command_line(description, name, methods):
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    parser = argparse.ArgumentParser(description=description,
                                     formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=methods,
                        help="BNN, or BDDC's primal constraints")
    parser.add_argument("--rtol", type=float, default=RTOL, help="of GMRES")
    parser.add_argument("--output", type=Path, default=Path("results") / f"{name}.csv",
                        help="finished rows are saved here, and are not run again")
    return parser


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        PETSc.Sys.Print("| " + " | ".join(map(str, row)) + " |")


def table_experiment(description, experiment, problem_on, paper_alphas, methods):
    """Run the rows of one of the paper's tables that the command line selects, and print them."""
    parser = command_line(description, experiment, methods)
    parser.add_argument("--levels", type=int, nargs="+", default=[5], help="the paper has 8 9 10")
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 8, 16], help="H/h")
    parser.add_argument("--alphas", type=float, nargs="+", default=paper_alphas[:1],
                        help=f"the paper has {' '.join(map(str, paper_alphas))}")
    parser.add_argument("--betas", type=float, nargs="+", default=[0, 0.0018], help="β")
    chosen = parser.parse_args()
    counts = Counts(chosen.output)
    mesh_on = lru_cache(1)(mesh_at)

    @lru_cache(2)
    def start(level, alpha, beta):
        """The solution for the paper's next larger α, or None for a zero start."""
        if larger := [a for a in paper_alphas if a > alpha]:
            problem = problem_on(mesh_on(level), min(larger), beta)
            return SemismoothNewton(problem).solve(start(level, min(larger), beta))

    @lru_cache(1)
    def problem(level, alpha, beta):
        return problem_on(mesh_on(level), alpha, beta)

    keys = [(experiment, level, size, alpha, beta, method, chosen.rtol)
            for level, beta, alpha, size, method
            in product(chosen.levels, chosen.betas, chosen.alphas, chosen.sizes, chosen.methods)]
    for key in progress([key for key in keys if key not in counts], experiment):
        _, level, size, alpha, beta, method, rtol = key
        counts.record(key, SemismoothNewton(problem(level, alpha, beta), parameters(
            method, size, rtol)).solve(start(level, alpha, beta)))
        gc.collect()

    published = Counts(Path(__file__).with_name("published_counts.csv"))

    def entry(*key):
        theirs = published.get((experiment, *key, RTOL))
        return f"{counts[experiment, *key, chosen.rtol]:.1f}" + (f" ({theirs})" if theirs else "")

    columns = list(product(chosen.methods, chosen.betas))
    PETSc.Sys.Print("Mean GMRES iterations a Newton step, with the paper's in brackets\n")
    print_table(["H/h", "level", "α", *(f"{method}, β = {beta:g}" for method, beta in columns)],
                [[size, level, f"{alpha:.0e}",
                  *(entry(level, size, alpha, beta, method) for method, beta in columns)]
                 for size, level, alpha in product(chosen.sizes, chosen.levels, chosen.alphas)])
