"""One subdomain's mesh and matrices."""

from collections.abc import Callable

import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh
from fd_bddc.common.arrays import Floats, Indices, interleave
from fd_bddc.diagnostics.paper_form import PaperForm


class Subdomain:
    """An item of a `Decomposition`. Its matrices are dense, and leave out Dirichlet unknowns.

    The Schur complement and the coarse basis are those that the preconditioner applies.
    """

    def __init__(self, paper: PaperForm, index: int) -> None:
        self._paper, self.index = paper, index
        self._form, self._local = paper.form, paper.form.local
        local = self._local
        self._nodes, self._constraints = (
            np.arange(sizes[index]) + sizes[:index].sum()
            for sizes in (local.shapes.interface_sizes, local.primal_sizes))
        traces = self._form.interface.nodes[local.shapes.broken_nodes[self._nodes]]
        self._traces = paper.in_vector[interleave(traces, local.fields)]
        self._free = self._traces >= 0

    def __repr__(self) -> str:
        return (f"Subdomain {self.index}: {len(self.cells)} cells, "
                f"{'anchored' if self.anchored else 'floating'}, "
                f"{'singular' if self.singular else 'regular'}")

    @property
    def anchored(self) -> bool:
        """Whether it touches the boundary. If not, it is floating."""
        return bool(self._paper.anchored[self.index])

    @property
    def singular(self) -> bool:
        """Whether its operator has a field's constants in its nullspace."""
        return bool(self._paper.singular[self.index])

    @property
    def cells(self) -> Indices:
        """Its cells, as rows of the mesh's cell-node maps."""
        return np.flatnonzero(self._form.subdomain == self.index)

    def submesh(self) -> Mesh:
        """The subdomain as a Firedrake Submesh. Making one walks the whole mesh."""
        return _firedrake.cell_submesh(self._form.fields.mesh, self.cells)

    @property
    def unknowns(self) -> Indices:
        """Its unknowns, as indices into a Function's vector: interior ones, then `interface`."""
        everything = np.concatenate([unknowns.ravel() for unknowns, _ in self._elements()])
        return np.concatenate([np.setdiff1d(everything[everything >= 0], self.interface),
                               self.interface])

    @property
    def interface(self) -> Indices:
        """Its interface unknowns, as indices into a Function's vector.

        The continuous fields of a node are adjacent.
        """
        return self._traces[self._free]

    @property
    def kkt_matrix(self) -> Floats:
        """Its matrix K_i, on `unknowns`."""
        unknowns = self.unknowns
        # Dirichlet unknowns, numbered -1, go to an extra row and column.
        row = np.full(self._form.fields.space.dim() + 1, -1)
        row[unknowns] = np.arange(len(unknowns))
        matrix = np.zeros((len(unknowns) + 1,) * 2)
        for numbers, elements in self._elements():
            np.add.at(matrix, (row[numbers][:, :, None], row[numbers][:, None, :]), elements)
        return matrix[:-1, :-1]

    @property
    def schur_complement(self) -> Floats:
        """Its Schur complement S_i, on `interface`."""
        return self._columns(
            self._nodes, self._local.shapes.broken_nodes,
            lambda x, which: self._local.apply_schur(x, False, which))[:, self._free]

    @property
    def weights(self) -> Floats:
        """The averaging weights δ_i, on `interface`."""
        weights = self._paper.weights
        return weights[interleave(self._nodes, self._local.fields)][self._free]

    @property
    def primal(self) -> Indices:
        """The coarse unknown of each row of `constraints`."""
        return interleave(self._local.broken_constraints[self._constraints],
                          self._local.fields)[self._all_constraints().any(axis=1)]

    @property
    def constraints(self) -> Floats:
        """C_i: a row for each primal constraint and field, on `interface`."""
        rows = self._all_constraints()
        return rows[rows.any(axis=1)]

    @property
    def coarse_basis(self) -> Floats:
        """Its coarse basis H_Π^i: a column on `interface` for each row of `constraints`."""
        local, size = self._local, len(self._local.shapes.broken_nodes) * self._local.fields
        used = self._all_constraints().any(axis=1)
        return self._columns(
            self._constraints, local.broken_constraints,
            lambda primal, which: local.solve_dual(np.zeros(size), primal, False, which))[:, used]

    def _columns(self, items: Indices, broken: Indices,
                 apply: Callable[[Floats, int], Floats]) -> Floats:
        """The matrix of a local operator, with rows on `interface`, from one product a column.

        The operator takes a vector with the items `broken`, of which this subdomain has `items`.
        """
        self._form.follow_coefficients()
        fields = self._local.fields
        rows = interleave(self._nodes, fields)[self._free]
        columns = [apply(np.eye(1, len(broken) * fields, j)[0], self.index)[rows]
                   for j in interleave(items, fields)]
        return np.array(columns).reshape(len(columns), len(rows)).T

    def _all_constraints(self) -> Floats:
        """`constraints`, with the rows of zeros that a field has where it is fixed."""
        self._paper.require_bddc()
        constraints, nodes = self._form.constraints, self._local.shapes.broken_nodes[self._nodes]
        node_class = constraints.node_class[nodes]
        numbers = self._local.broken_constraints[self._constraints, None]
        column = numbers - constraints.first[node_class]
        inside = (column >= 0) & (numbers < constraints.first[node_class + 1])
        scalar = constraints.weights[nodes, column * inside] * inside
        return np.kron(scalar, np.eye(self._local.fields))[:, self._free]

    def _elements(self) -> list[tuple[Indices, Floats]]:
        """Element matrices that sum to K_i, each kind with its unknowns."""
        self._form.follow_coefficients()
        fields, elements, cells = self._form.fields, self._form.elements, self.cells
        kinds = [(fields.cell_unknowns(fields.on_mesh, cells),
                  elements.in_own_units(cells))]
        if elements.submesh_fields:
            kinds.append(elements.submesh_fields.uncondensed(cells))
        return [(self._paper.in_vector[unknowns], matrices) for unknowns, matrices in kinds]
