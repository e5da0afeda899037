"""Every use of Firedrake's and PyOP2's internals. A new release should break this folder alone."""

# ruff: noqa: F401

from fd_bddc._firedrake.entities import (
    NO_MARKER,
    FacetValues,
    covered,
    entity_values,
    first_outlines,
    parent_facets,
)
from fd_bddc._firedrake.kernels import KernelInput, element_kernels
from fd_bddc._firedrake.meshes import (
    boundary_submesh,
    cell_submesh,
    copy_boundary_coordinates,
    first_coordinates,
    has_boundary,
    markers,
    parent_cells,
)
from fd_bddc._firedrake.nodes import (
    NodalBC,
    Nodes,
    boundary_value,
    cell_nodes,
    extreme_at_nodes,
    in_cell_subsets,
    is_cell_subset,
    members,
    owned_cells,
    owned_nodes,
    same_nodes,
    set_values,
    shares_values,
    subspace_path,
    values_of,
)
from fd_bddc._firedrake.points import (
    basis_at_points,
    cells_of_points,
    missing_points,
    parent_of_points,
    values_in_cells,
)
from fd_bddc._firedrake.quadrature import (
    DEGREE,
    SCHEME,
    Rule,
    Rules,
    compiled_blocks,
    is_macro,
    quadrature_parameters,
    with_own_rules,
)
from fd_bddc._firedrake.shared_loops import shared_assembler
from fd_bddc._firedrake.solving import (
    FormKSP,
    assembler,
    interpolator,
    reinterpolator,
    solver_context,
    terminal_data,
    with_operand,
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
from fd_bddc._firedrake.types import Expression, Mesh, Space
