"""The spectrum of a preconditioned operator."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from fd_bddc.diagnostics import Decomposition
from fd_bddc.problems.datum import describe
from fd_bddc.pyplot.canvas import given_or_new, next_colour

_Spectrum = Decomposition | ArrayLike


def plot_spectrum(spectra: _Spectrum | Mapping[str, _Spectrum], *,
                  axes: Axes | None = None) -> list[Line2D]:
    """Draw eigenvalues in the complex plane or, if all are real, in ascending order.

    Parameters
    ----------
    spectra
        Eigenvalues; a `Decomposition`, for those of its preconditioned Schur complement; or a
        dictionary from labels to either.

    Returns
    -------
    The markers of each spectrum.
    """
    labelled = spectra if isinstance(spectra, Mapping) else {"": spectra}
    values = {label: np.asarray(given.spectrum() if isinstance(given, Decomposition) else given)
              for label, given in labelled.items()}
    for label, eigenvalues in values.items():
        if eigenvalues.ndim != 1 or not np.issubdtype(eigenvalues.dtype, np.number):
            raise ValueError(f"spectra holds {describe(labelled[label])}. Give "
                             "Decomposition(solver), or a vector of eigenvalues.")
    real = all((abs(z.imag) <= 1e-6 * abs(z).max(initial=0)).all() for z in values.values())
    axes = given_or_new(axes)
    lines = []
    for (label, z), marker in zip(values.items(), cycle("ox+s^")):
        data = (np.arange(1, len(z) + 1), np.sort(z.real)) if real else (z.real, z.imag)
        lines += axes.plot(*data, linestyle="none", marker=marker, markersize=4.5, fillstyle="none",
                           color=next_colour(len(axes.lines)), label=str(label))
    axes.set(xlabel="number" if real else r"Re $\lambda$",
             ylabel=r"eigenvalue $\lambda$" if real else r"Im $\lambda$")
    if isinstance(spectra, Mapping):
        axes.legend(fontsize="small")
    return lines
