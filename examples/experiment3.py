"""The paper's figure: GMRES counts for a state bound, along the continuation γ = h²."""

from functools import partial

from firedrake import COMM_WORLD, PETSc
from matplotlib.figure import Figure
from paper_problems import mesh_at, state_constrained
from sweep import METHODS, Counts, command_line, parameters, print_table

from fd_bddc import continuation

FIRST_LEVEL = 4
STYLES = {"bnn": ("#E69F00", "s"), "corners": ("#0072B2", "o"), "edges": ("#009E73", "^"),
          "moments": ("#CC79A7", "D")}


def draw(levels, counts, path):
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for method, values in counts.items():
        axes.plot(levels, values, color=STYLES[method][0], marker=STYLES[method][1], label=method)
    axes.set(xlabel="level, with γ = h²", ylabel="GMRES iterations a Newton step", xticks=levels,
             ylim=(0, None))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(counts), frameon=False)
    figure.savefig(path, dpi=120)


def main():
    parser = command_line(__doc__, "state_constrained", METHODS)
    parser.add_argument("--level", type=int, default=6, choices=range(FIRST_LEVEL, 14),
                        help="the finest level; the paper has 11")
    parser.add_argument("--size", type=int, default=16, help="H/h")
    chosen = parser.parse_args()
    counts, levels = Counts(chosen.output), range(FIRST_LEVEL, chosen.level + 1)

    def key(level, method):
        return "state_constrained", level, chosen.size, 0.1, 0.0, method, chosen.rtol

    # Each level starts from the one before, so an unfinished method begins again at the first.
    for method in chosen.methods:
        if any(key(level, method) not in counts for level in levels):
            keys = iter([key(level, method) for level in levels])
            solution = continuation(
                state_constrained, [partial(mesh_at, level) for level in levels],
                solver_parameters=parameters(method, chosen.size, chosen.rtol),
                callback=lambda solution, keys=keys: counts.record(next(keys), solution))
            PETSc.Sys.Print(f"{method}: {solution}\n")
            del solution

    columns = {method: [counts[key(level, method)] for level in levels]
               for method in chosen.methods}
    print_table(["level", *columns], [
        [level, *(f"{counts[key(level, method)]:.1f}" for method in columns)] for level in levels])
    if COMM_WORLD.rank == 0:
        draw(levels, columns, chosen.output.with_suffix(".png"))
        print(f"\nSaved {chosen.output.with_suffix('.png')}")


if __name__ == "__main__":
    main()
