"""What the primal constraints are asked to control. ``constraints.py`` gives them their weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Indices, Mask
from fd_bddc.subdomains.fields import Fields
from fd_bddc.substructuring.local_matrices import LocalMatrices
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes

# A node is held if L N is above this share of A². Below it, making the node primal saved nothing.
_HELD = 0.1


class Reinforcement(IntEnum):
    """What is added at a node because the constraints there have proved too few."""

    NONE = 0
    ALL_MOMENTS = 1
    """Its class gets the average, and the first moment in every direction."""
    OWN_VALUE = 2
    """It is primal by itself."""


@dataclass(frozen=True)
class PrimalSpace:
    """The constraints that are asked for. Arrays have a row for each interface node."""

    name: str
    """A value of ``fd_bddc_primal``."""
    dimension: int
    on_boundary: Mask
    """The nodes on the mesh's boundary, if the outside is to count as one more sharer there."""
    corners: bool
    """Whether corners are primal. If not, only those of a subdomain with no face are."""
    rotations: bool
    """Whether the fields may be displacements, whose rotations each face must then control."""
    motions: Floats
    """A column for each further function that the constraints must control, such as a null vector.
    """
    reinforcement: Indices
    """The `Reinforcement` of each node."""
    groups: Indices
    """Nodes of different groups, such as velocities and pressures, are in different classes."""
    components: Indices
    """Which component of its group each node is. The components at one place share a class."""
    fluxes: list[Floats]
    """For each pressure, the weights of the net flux out of each of a node's sharers."""
    adaptive: tuple[Floats, ...] = ()
    """Weights that an eigenproblem has asked for, on the rank that owns their class."""
    held: Mask | np.bool_ = np.False_
    """The nodes at which a bound holds the state. Each is primal by itself."""

    @classmethod
    def plain(cls, name: str, dimension: int, nodes: int) -> "PrimalSpace":
        """The space on so many interface nodes, with no boundary, motions, groups or fluxes."""
        zeros = np.zeros(nodes, np.int32)
        return cls(name, dimension, on_boundary=zeros > 0, corners=True, rotations=True,
                   motions=np.empty((nodes, 0)), reinforcement=zeros, groups=zeros,
                   components=zeros, fluxes=[])


def first_primal_space(name: str, fields: Fields, shapes: SubdomainShapes,
                       motions: Sequence[Floats], fluxes: list[Floats]) -> PrimalSpace:
    """The space for a value of ``fd_bddc_primal``, before any factorisation has asked for more.

    `motions` are the rank's parts of the operator's null and near-null vectors. Collective.
    """
    nodes, dimension = shapes.interface.nodes, fields.mesh.topological_dimension
    rotations = fields.count * max(group.copies for group in fields.nodes.groups) >= dimension
    columns: list[Floats] = [np.empty((len(nodes), 0))]
    corners = True
    if name in ("auto", "adaptive"):
        # In 3D the moments' larger coarse problem costs more than the iterations they save.
        name = "moments" if dimension < 3 or rotations else "edges"
        # Off a grid, so do corners: there are more of them than of faces.
        corners = name == "moments" or shapes.alike
        columns += [fields.at_all_nodes(motion)[nodes] for motion in motions]
    ends = fields.on_boundary()[nodes] if name == "moments" else np.zeros(len(nodes), bool)
    return PrimalSpace(name, dimension, ends, corners, rotations, np.hstack(columns),
                       np.zeros(len(nodes), np.int32), *fields.nodes.identify(nodes), fluxes)


def held_nodes(matrices: LocalMatrices) -> Mask:
    """The interface nodes at which L all but fixes a scalar state, as a bound can. Collective.

    At such a node L's diagonal entry, times the mean of N's, is not small beside A². They are
    sought only in a matrix that is declared as [[L, Aᵀ], [A, N]].
    """
    exchange, size = matrices.shapes.interface.exchange, matrices.diagonal_size
    held = np.zeros(exchange.size, np.int32)
    if matrices.declared and len(size) == 2:
        L, _, A, _ = abs(matrices.interface_rows[0]).T
        held[matrices.shapes.broken_nodes[L * size[1, 1] > _HELD * A * size[1, 0]]] = 1
        exchange.combine(held, MPI.MAX)
    return held > 0
