"""What Firedrake keeps private in a Dirichlet condition, and conditions on chosen nodes."""

from dataclasses import dataclass

import firedrake as fd
import ufl

from fd_bddc.common.arrays import Indices


def subspace_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The indices i, j, ... of a condition on ``V.sub(i).sub(j)...``."""
    return bc._indices


def boundary_value(bc: fd.DirichletBC) -> object:
    """A condition's value as the user gave it, before it was interpolated."""
    present = vars(bc).get("_function_arg")  # `homogenize` changes this alone.
    is_given = (isinstance(present, fd.Function | ufl.classes.Zero)
                and not hasattr(bc, "_function_arg_update"))
    return present if is_given else bc._original_arg


@dataclass(frozen=True, eq=False)
class NodeList:
    """Stands in for the markers of a `NodalBC`. It lists ghost nodes too."""

    indices: Indices


class NodalBC(fd.DirichletBC):
    """A condition on given `NodeList`, which it keeps when a fieldsplit reconstructs it."""

    @property
    def nodes(self) -> Indices:
        return self.sub_domain[0].indices
