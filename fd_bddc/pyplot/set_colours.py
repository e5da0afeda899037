"""The colours and labels of a control's five sets."""

import numpy as np
from matplotlib.patches import Patch

from fd_bddc.common.arrays import Floats
from fd_bddc.problems.laws import CONTROL_SETS, NO_SET
from fd_bddc.pyplot.controls import Control

# The colours follow the control's own: dark at the bounds, and grey at zero.
_STYLES = {"upper": ("$u = u_b$", "#B2182B"), "positive": ("$u > 0$, free", "#F4A582"),
           "zero": ("$u = 0$", "#D9D9D9"), "negative": ("$u < 0$, free", "#92C5DE"),
           "lower": ("$u = u_a$", "#2166AC")}
COLOURS = [colour for _, colour in _STYLES.values()]


def classes_of(control: Control) -> Floats:
    """The place in COLOURS of each of the control's values, or NaN where it does not act."""
    order, codes = list(_STYLES), control.codes
    classes = np.array([order.index(name) for name in CONTROL_SETS])[codes]
    # A control is also zero at a bound of zero, and where it has no effect on the state.
    classes[control.values == 0] = order.index("zero")
    return np.where(codes == NO_SET, np.nan, classes)


def legend_patches(classes: Floats) -> list[Patch]:
    """A legend's entry for each class that occurs."""
    return [Patch(facecolor=colour, label=label)
            for number, (label, colour) in enumerate(_STYLES.values()) if number in classes]
