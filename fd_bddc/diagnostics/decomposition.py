"""A solver's decomposition as a whole."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import overload

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fd_bddc import _firedrake
from fd_bddc._firedrake import Mesh
from fd_bddc.common.arrays import Floats, Indices, Mask, interleave
from fd_bddc.diagnostics.paper_form import PaperForm
from fd_bddc.diagnostics.subdomain import Subdomain
from fd_bddc.newton.solver import SemismoothNewton
from fd_bddc.preconditioner import BDDC
from fd_bddc.substructuring.bddc import InterfaceBDDC

_DENSE_LIMIT = 5000


class Decomposition(Sequence[Subdomain]):
    """The subdomains of a solver that uses `fd_bddc.BDDC`, and has taken a step.

    The solver is a `SemismoothNewton`, a Firedrake solver, or a PETSc KSP or PC. The matrices are
    those of its latest linear system, and change when it solves again. They belong to a copy with
    the paper's exact local problems, so looking leaves the solver as it is. In parallel only
    `labels` is available.
    """

    def __init__(self, solver: object) -> None:
        pc: PETSc.PC = solver._paper_system() if isinstance(solver, SemismoothNewton) else solver
        for attribute in ("snes", "ksp", "pc"):
            pc = getattr(pc, attribute, pc)
        python = isinstance(pc, PETSc.PC) and pc.getType() == "python"
        context = pc.getPythonContext() if python else None
        if not isinstance(context, BDDC) or not context.initialized:
            raise ValueError(f"solver = {solver!r} has no fd_bddc.BDDC that is set up. Give a "
                             "solver that uses it, after a solve or a step.")
        self._paper = PaperForm(context._paper_form(pc))
        self._form = self._paper.form
        self._method = self._form.solver.method
        original = context._decomposed
        self._is_deluxe = original.deluxe_classes[original.constraints.node_class]
        self._local, self._fields = self._form.local, self._form.fields

    def __len__(self) -> int:
        self._paper.require_serial()
        return self._local.shapes.count

    @overload
    def __getitem__(self, index: int) -> Subdomain: ...

    @overload
    def __getitem__(self, index: slice) -> list[Subdomain]: ...

    def __getitem__(self, index: int | slice) -> Subdomain | list[Subdomain]:
        found = range(len(self))[index]
        return ([self[i] for i in found] if isinstance(found, range)
                else Subdomain(self._paper, found))

    def __repr__(self) -> str:
        if self._local.comm.size > 1:
            return f"Decomposition on {self._local.comm.size} ranks"
        text = (f"Decomposition into {len(self)} subdomains: {self.anchored.sum()} anchored, "
                f"{(~self.anchored).sum()} floating, {self.singular.sum()} singular")
        if isinstance(self._method, InterfaceBDDC):
            verdict = "holds" if self.graph_condition else "fails"
            text += (f"\n  {len(self.interface)} interface unknowns, {self.coarse_size} coarse "
                     f"unknowns; the graph condition {verdict}")
            if (added := self._form.adaptive_counts).any():
                text += (f"\n  {added.sum()} adaptive constraints, on {np.count_nonzero(added)} of "
                         f"{len(added)} interface classes")
        return text

    @property
    def mesh(self) -> Mesh:
        """The mesh that the subdomains divide."""
        return self._fields.mesh

    @property
    def labels(self) -> fd.Function:
        """A DG0 Function with each cell's subdomain number."""
        labels = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0), name="subdomain")
        labels.dat.data[_firedrake.cell_nodes(labels.function_space())[:, 0]] = (
            self._form.interface.first_subdomain + self._form.subdomain)
        return labels

    @property
    def anchored(self) -> Mask:
        """Whether each subdomain touches the boundary. The others are floating."""
        return self._paper.anchored

    @property
    def singular(self) -> Mask:
        """Whether each local operator has a field's constants in its nullspace."""
        return self._paper.singular

    @property
    def graph_condition(self) -> bool:
        """Whether each component of the constraint graph holds a regular subdomain.

        By the paper's theorem, the partially assembled Schur complement is then invertible.
        """
        self._paper.require_bddc()
        constraint = self._local.broken_constraints
        # Corners and averages see the constants. Moments, which come after them, do not.
        sees = np.isin(constraint, self._form.constraints.first)
        subdomain = np.repeat(np.arange(len(self)), self._local.primal_sizes)
        incidence = sparse.csr_array((np.ones(sees.sum()), (subdomain[sees], constraint[sees])),
                                     (len(self), constraint.max(initial=0) + 1))
        _, component = connected_components(incidence @ incidence.T)
        return bool(np.bincount(component, ~self.singular).all())

    @property
    def interface(self) -> Indices:
        """The interface unknowns, as indices into the vector of a Function on the form's space."""
        return self._paper.in_vector[self._interface_unknowns[self._free]]

    @property
    def interface_points(self) -> Floats:
        """The coordinates of the interface nodes."""
        self._paper.require_serial()
        return self._fields.at_nodes(self.mesh.coordinates)[self._form.interface.nodes]

    @property
    def interface_classes(self) -> Indices:
        """For each interface node, the number of its corner, edge or face."""
        self._paper.require_bddc()
        return self._form.constraints.node_class.copy()

    @property
    def is_corner(self) -> Mask:
        """Whether each interface node is a corner."""
        self._paper.require_bddc()
        return self._form.corners.copy()

    @property
    def adaptive_constraints(self) -> Indices:
        """For each interface node, how many constraints an eigenproblem has added to its class."""
        self._paper.require_bddc()
        return self._form.adaptive_counts[self._form.constraints.node_class]

    @property
    def is_deluxe(self) -> Mask:
        """Whether the solver averages with deluxe weights at each interface node."""
        self._paper.require_bddc()
        return self._is_deluxe.copy()

    @property
    def coarse_size(self) -> int:
        """The number of coarse unknowns: one for each primal constraint and continuous field."""
        self._paper.require_bddc()
        return int(self._form.constraints.first[-1]) * self._local.fields

    def coarse_basis_function(self, index: int) -> fd.Function:
        """A column of W H_Π, extended harmonically to a Function on the form's space."""
        if not 0 <= index < self.coarse_size:
            raise ValueError(f"index = {index} is no coarse unknown. Give one from 0 to "
                             f"{self.coarse_size - 1}.")
        assert isinstance(self._method, InterfaceBDDC)
        self._form.follow_coefficients()
        local, schur = self._local, self._form.solver.schur
        primal = interleave(local.broken_constraints, local.fields) == index
        broken = local.solve_dual(np.zeros_like(self._method.averaging.diagonal), 1.0 * primal,
                                  False)
        whole, work = np.zeros(schur.whole_size), np.zeros(self._fields.work_size)
        schur.extend(whole, self._method.averaging.average(broken), False, np.ones(local.fields))
        schur.to_nodal(whole, self._fields.nodal_part(work))
        self._form.extend_to_discontinuous(work, False)
        function = fd.Function(self._fields.space, name=f"coarse basis function {index}")
        with function.dat.vec_wo as vector:
            self._fields.from_work(work, 0.0, vector.array)
        return function

    def schur_complement(self) -> Floats:
        """S_Γ as a dense matrix on the unknowns `interface`."""
        return self._dense(self._form.solver.schur.apply)

    def preconditioner(self) -> Floats:
        """The preconditioner for S_Γ as a dense matrix on the unknowns `interface`."""
        return self._dense(self._method.apply) if self._method else np.empty((0, 0))

    def spectrum(self) -> NDArray[np.complex128]:
        """The eigenvalues of the preconditioned Schur complement, by their real parts."""
        values = np.linalg.eigvals(self.preconditioner() @ self.schur_complement())
        return np.sort(values.astype(complex))

    def _dense(self, apply: Callable[[Floats, bool], Floats]) -> Floats:
        free = np.flatnonzero(self._free).tolist()
        if len(free) > _DENSE_LIMIT:
            raise ValueError(f"The interface has {len(free)} unknowns, and dense matrices are "
                             f"formed for up to {_DENSE_LIMIT}. Use a coarser mesh.")
        self._form.follow_coefficients()
        columns = [apply(np.eye(1, len(self._free), j)[0], False)[free] for j in free]
        return np.array(columns).reshape(len(free), len(free)).T

    @cached_property
    def _interface_unknowns(self) -> Indices:
        self._paper.require_serial()
        return interleave(self._form.interface.nodes, self._local.fields)

    @cached_property
    def _free(self) -> Mask:
        return self._paper.in_vector[self._interface_unknowns] >= 0
