"""The Dirichlet conditions of the state."""

from collections.abc import Callable, Iterable

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere, raise_together
from fd_bddc.problems.datum import describe
from fd_bddc.problems.markers import check_markers

#: The indices i, j, ... of the subspace V.sub(i).sub(j)...
Path = tuple[int, ...]


class Conditions:
    """The user's conditions on V. They may be of a subclass, or have nodes of their own."""

    def __init__(self, bcs: object, V: Space) -> None:
        self._V = V
        self.given: tuple[fd.DirichletBC, ...] = (
            () if bcs is None else tuple(bcs) if isinstance(bcs, list | tuple) else (bcs,))
        for bc in self.given:
            if not isinstance(bc, fd.DirichletBC):
                raise ValueError(f"bcs holds {describe(bc)}. Give a DirichletBC on the state's "
                                 "space, or a list of them.")
            if bc.parent_function_space != V:
                raise ValueError("bcs holds a condition on another space or mesh than the "
                                 "state's. Give conditions on the state's space.")
        #: For each condition its markers, or its nodes if no markers describe them.
        self._places = [self._place(bc) for bc in self.given]

    def read(self) -> tuple[Indices, Floats]:
        """The rank's own unknowns that the conditions fix, and their present values."""
        values, marks = fd.Function(self._V), fd.Function(self._V)
        for bc in self.given:
            bc.apply(values)
            bc.set(marks, 1)
        fixed = np.flatnonzero(_firedrake.values_of(marks))
        fixed_values = _firedrake.values_of(values)[fixed]
        bad = fixed_values[~np.isfinite(fixed_values)]
        raise_together(self._V.comm, ValueError(
            f"bcs take the value {bad[0]}, but they must be finite.") if len(bad) else None)
        return fixed, fixed_values

    def homogeneous(self, copies: Callable[[Path], Iterable[Space]]) -> list[fd.DirichletBC]:
        """Zero conditions at the same nodes, for another space.

        For a condition on V.sub(i).sub(j), ``copies((i, j))`` gives the subspaces that get one.
        """
        return [(_firedrake.NodalBC if isinstance(place[0], _firedrake.NodeList)
                 else fd.DirichletBC)(space, 0, place)
                for bc, place in zip(self.given, self._places, strict=True)
                for space in copies(_firedrake.subspace_path(bc))]

    def _place(self, bc: fd.DirichletBC) -> tuple[object, ...]:
        V = self._V
        # A subclass need not have called DirichletBC.__init__ with markers that mean anything.
        if type(bc) is fd.DirichletBC and bc.sub_domain:
            plain = fd.DirichletBC(bc.function_space(), 0, bc.sub_domain)
            if not anywhere(V.comm, "nodes" in vars(bc)
                            and not np.array_equal(bc.nodes, plain.nodes)):
                check_markers("bcs", V[0].mesh(), "facet", _numbers(bc.sub_domain))
                return bc.sub_domain
        marks = fd.Function(V)
        bc.set(marks, 1)
        field = marks.subfunctions[_firedrake.subspace_path(bc)[0] if len(V) > 1 else 0]
        marked = field.dat.data_ro_with_halos.reshape(-1, field.function_space().block_size)
        return (_firedrake.NodeList(np.flatnonzero(marked.any(axis=1)).astype(fd.PETSc.IntType)),)


def _numbers(sub_domain: object) -> list[object]:
    """The markers of a condition that are not words such as "on_boundary"."""
    if isinstance(sub_domain, tuple | list):
        return [marker for part in sub_domain for marker in _numbers(part)]
    return [] if isinstance(sub_domain, str) else [sub_domain]
