"""The colour scale of a field: the values at which it ends, and the colours between them."""

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.image import AxesImage

from fd_bddc.common.arrays import Floats

_SHADES = 256
_ROUND_OFF = 1e-13  # Values that differ by this share of their size count as one.


def extremes(values: Floats) -> tuple[float, float]:
    """The least and the largest of the finite values, or zeros if there is none."""
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def scale_ends(low: float, high: float) -> tuple[float, float]:
    """The ends of the scale for values from `low` to `high`.

    It is centred on zero if both signs would show. A sign that is too faint for a shade of its
    own, as round-off is, would only waste half of the scale. A constant gets a scale from zero,
    on which it lies well inside one shade, so that its round-off does not show.
    """
    size = max(-low, high)
    if size == 0:
        return -1.0, 1.0
    if min(-low, high) > size / _SHADES:
        return -size, size
    if high - low <= _ROUND_OFF * size:
        return min(1.5 * low, 0.0), max(1.5 * high, 0.0)
    return low, high


def signed_colours(artist: AxesImage | LineCollection) -> Colormap:
    """Blue below zero and red above, with white at zero or else at the end that is nearer to it."""
    # Where zero lies on the artist's scale, from 0 to 1. A logarithmic scale masks it.
    zero = np.clip(np.ma.filled(artist.norm(np.zeros(1)), 0), 0, 1).item()
    signed = (np.linspace(0, 1, _SHADES) - zero) / max(zero, 1 - zero)
    return ListedColormap(colormaps["RdBu_r"]((1 + signed) / 2), "signed")
