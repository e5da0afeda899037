"""A solution in time, as a film."""

from collections.abc import Sequence
from numbers import Real

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fd_bddc.pyplot.amplitudes import amplitudes_of, draw_amplitudes
from fd_bddc.pyplot.arguments import in_time, require_drawable
from fd_bddc.pyplot.canvas import panels
from fd_bddc.pyplot.tracks import chosen_times, time_label, tracks_of
from fd_bddc.solutions.solution import Solution

_MOST_FRAMES = 65  # By default. Each is a picture of its own in the notebook's file.


class _Film(FuncAnimation):
    """An animation that a notebook plays, whatever Matplotlib's ``animation.html`` says."""

    _fig: Figure

    def _repr_html_(self) -> str:
        html = self.to_jshtml()
        plt.close(self._fig)  # Or a still picture would follow.
        return html

    def _post_draw(self, *_: object) -> None:
        """Matplotlib would draw each frame twice when it saves them."""
        if not self._fig.canvas.is_saving():
            self._fig.canvas.draw_idle()


def animate_solution(solution: Solution, *, times: ArrayLike | None = None,
                     axes: Sequence[Axes] | None = None, arrows: bool = True,
                     fps: float = 10) -> FuncAnimation:
    """Animate the state and the controls of a solution in time, each on one scale throughout.

    Each field takes one axes. The Real controls share the last, where a line marks the time.

    Parameters
    ----------
    times
        Each gives a frame, at the nearest of the solution's own times. By default all of those are
        shown or, if they are more than 65, at most 65 that are evenly spread.
    arrows
        As for `plot_solution`.
    fps
        Frames per second.

    Returns
    -------
    A Matplotlib animation, which plays if it is the last value of a notebook's cell. In a script,
    keep it in a variable and call ``plt.show()``, or call its ``save("name.gif")``.
    """
    solution = in_time(solution)
    require_drawable(mesh := solution.state.space[0].mesh())
    if not (isinstance(fps, Real) and 0 < fps < np.inf):
        raise ValueError(f"fps = {fps!r} is not a positive number. Give the frames per second.")
    own, shown = solution.times, chosen_times(solution, times, _MOST_FRAMES)
    tracks, amplitudes = tracks_of(solution, shown, arrows), amplitudes_of(solution)
    axes = panels(axes, [track.title for track in tracks] + ["Real controls"] * bool(amplitudes),
                  mesh)
    moving = [(track, panel) for track, panel in zip(tracks, axes, strict=False)
              if not track.is_static]
    for track, panel in zip(tracks, axes, strict=False):
        if track.is_static:
            track.draw(0, panel, True)
            panel.set_title(f"{track.title}, static")
    markers = []
    if amplitudes:
        draw_amplitudes(amplitudes, own, axes[-1])
        markers.append(axes[-1].axvline(own[0], color="black", linewidth=0.8))

    def show(index: int) -> list[Artist]:
        artists: list[Artist] = [*markers]
        for track, panel in moving:
            panel.clear()
            artists += track.draw(index, panel, True)
            panel.set_title(f"{track.title}, {time_label(own, index)}")
        for marker in markers:
            marker.set_xdata([own[index]] * 2)
        return artists

    show(shown[0])
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    # Lay the panels out once, or they would shift from frame to frame.
    figure.draw_without_rendering()
    with plt.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)  # After "none", saving would still draw each frame twice.
    return _Film(figure, show, frames=shown, init_func=list, interval=1000 / fps)
