"""Every use of Firedrake's and PyOP2's internals. A new release should break this folder alone."""

# ruff: noqa: F401

from fd_bddc._firedrake.conditions import NodalBC, NodeList, boundary_value, subspace_path
from fd_bddc._firedrake.entities import (
    NO_MARKER,
    FacetValues,
    covered,
    entity_values,
    first_outlines,
    in_cell_subsets,
    is_cell_subset,
    parent_facets,
)
from fd_bddc._firedrake.kernels import KernelInput, element_kernels
from fd_bddc._firedrake.meshes import first_coordinates, has_boundary, markers
from fd_bddc._firedrake.nodes import (
    cell_nodes,
    extreme_at_nodes,
    owned_cells,
    owned_nodes,
    same_nodes,
    set_values,
    shares_values,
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
    members,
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
from fd_bddc._firedrake.submeshes import (
    boundary_submesh,
    cell_submesh,
    copy_boundary_coordinates,
    parent_cells,
)
from fd_bddc._firedrake.types import Expression, Mesh, Space
