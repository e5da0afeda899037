"""Matplotlib pictures in the style of ``firedrake.pyplot``: they take ``axes=`` and return artists.

Meshes are drawn if they lie on a line or in the plane, and on one rank. Others are for ParaView.
"""

from fd_bddc.pyplot.active_sets import plot_active_sets
from fd_bddc.pyplot.animation import animate_solution
from fd_bddc.pyplot.boundary import plot_boundary_control
from fd_bddc.pyplot.convergence import plot_convergence
from fd_bddc.pyplot.field import plot_field
from fd_bddc.pyplot.real_controls import plot_real_controls
from fd_bddc.pyplot.snapshots import plot_snapshots
from fd_bddc.pyplot.solution import plot_solution
from fd_bddc.pyplot.spectrum import plot_spectrum
from fd_bddc.pyplot.state_multiplier import plot_state_multiplier
from fd_bddc.pyplot.subdomains import plot_coarse_basis, plot_subdomains

__all__ = ["animate_solution", "plot_active_sets", "plot_boundary_control", "plot_coarse_basis",
           "plot_convergence", "plot_field", "plot_real_controls", "plot_snapshots",
           "plot_solution", "plot_spectrum", "plot_state_multiplier", "plot_subdomains"]
