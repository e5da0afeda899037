"""Newton's convergence histories."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fd_bddc.pyplot.arguments import require_solution
from fd_bddc.pyplot.canvas import given_or_new, next_colour
from fd_bddc.solutions.solution import Solution, Step

_MARKERS: dict[str, dict[str, Any]] = {
    "full step": {"marker": "o"},
    "damped step": {"marker": "o", "markerfacecolor": "white"},
    "interior-point step": {"marker": "x"}}


def plot_convergence(solutions: Solution | Mapping[str, Solution], *,
                     axes: Axes | None = None) -> list[Line2D]:
    """Draw the residual after each step, for a solution or for several by their labels.

    Markers tell full, damped and interior-point steps apart. This works in any dimension and on
    any rank, and does not communicate.

    Returns
    -------
    A line for each solution.
    """
    if isinstance(solutions, list | tuple):
        raise ValueError(f"solutions is a {type(solutions).__name__}. Give a Solution, or a "
                         "dictionary from labels to Solutions.")
    labelled = solutions if isinstance(solutions, Mapping) else {"": solutions}
    for label, solution in labelled.items():
        require_solution(solution, f"solutions[{label!r}]" if label else "solutions")
    axes = given_or_new(axes)
    lines, seen = [], set()
    for label, solution in labelled.items():
        kinds = [_kind(step) for step in solution.history]
        data = range(1, len(kinds) + 1), [step.residual for step in solution.history]
        colour = next_colour(len(_histories(axes)))
        lines += axes.semilogy(*data, color=colour, label=str(label))
        for kind in set(kinds):
            axes.plot(*data, color=colour, linestyle="none", markersize=4.5, **_MARKERS[kind],
                      markevery=[other == kind for other in kinds])
        seen.update(kinds)
    axes.set(xlabel="Newton step", ylabel="relative residual")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    handles = axes.get_legend_handles_labels()[0]
    if seen - {"full step"}:
        handles += [Line2D([], [], color="0.3", linestyle="none", label=kind, **marker)
                    for kind, marker in _MARKERS.items() if kind in seen]
    if handles:
        axes.legend(handles=handles, fontsize="small")
    return lines


def _histories(axes: Axes) -> list[Line2D]:
    return [line for line in axes.lines if line.get_linestyle() != "None"]


def _kind(step: Step) -> str:
    if step.method != "newton":
        return "interior-point step"
    return "full step" if step.step_length > 0.99 else "damped step"
