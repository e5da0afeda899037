"""Every use of Firedrake's and PyOP2's internals. A new release should break this folder alone."""

from fd_bddc._firedrake.kernels import KernelInput, element_kernels
from fd_bddc._firedrake.meshes import (
    boundary_submesh,
    cell_submesh,
    copy_boundary_coordinates,
    first_coordinates,
    markers,
    parent_cells,
)
from fd_bddc._firedrake.solving import (
    FormKSP,
    assembler,
    interpolator,
    solver_context,
    terminal_data,
)
from fd_bddc._firedrake.spaces import (
    boundary_nodes,
    ghost_numbers,
    ignore_ghosts,
    is_restricted,
    mixed_space,
    piecewise_constants,
    prepare_halo,
)

__all__ = ["FormKSP", "KernelInput", "assembler", "boundary_nodes", "boundary_submesh",
           "cell_submesh", "copy_boundary_coordinates", "element_kernels", "first_coordinates",
           "ghost_numbers", "ignore_ghosts", "interpolator", "is_restricted", "markers",
           "mixed_space", "parent_cells", "piecewise_constants", "prepare_halo", "solver_context",
           "terminal_data"]
