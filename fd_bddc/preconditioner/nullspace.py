"""The nullspace of a singular operator K, and the springs that make it regular.

A spring ties one unknown to zero. With one for each null vector, at unknowns that tell these
vectors apart, K + springs is regular. If K x = b has a solution, then the springs carry no force
in the solution of (K + springs) x = b, so that solves K x = b too. No pivot has to be judged to be
zero, and the number of subdomains does not matter.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats
from fd_bddc.subdomains.element_matrices import Spring
from fd_bddc.subdomains.fields import Fields

# K z counts as zero below this fraction of what K gives if the signs of z are scrambled.
_NULL = 1e-12


def near_null_vectors(pc: PETSc.PC) -> list[Floats]:
    """The rank's parts of the vectors in ``near_nullspace`` and ``nullspace``.

    A constant that is declared by ``constant=True`` is left out.
    """
    spaces = [space for matrix in pc.getOperators()[::-1]
              for space in (matrix.getNearNullSpace(), matrix.getNullSpace()) if space.handle]
    distinct = {space.handle: space for space in spaces}
    return [vector.array_r for space in distinct.values() for vector in space.getVecs()]


class DeclaredNullspace:
    """The null vectors that the user has declared on a PC's operators, and that prove null."""

    def __init__(self, pc: PETSc.PC) -> None:
        operator, matrix = pc.getOperators()
        self._comm = matrix.comm.tompi4py()
        declared = (matrix if matrix.getNullSpace().handle else operator).getNullSpace()
        self.is_declared = bool(declared.handle)
        vectors = list(declared.getVecs()) if self.is_declared else []
        if self.is_declared and declared.hasConstant():
            vectors.append(matrix.createVecRight())
            vectors[-1].set(matrix.getSize()[0] ** -0.5)
        true = [z for z in vectors if self._annihilates(matrix, z, transpose=False)]
        #: Whether a vector is declared that is not quite null, so that no spring can stand for it.
        self.is_left_to_mumps = len(true) < len(vectors)
        # Whether the transpose has the same nullspace, which is then orthogonal to the range.
        self._two_sided = all(self._annihilates(matrix, z, transpose=True) for z in true)
        self._vectors = [z.array_r.copy() for z in true]

    def springs(self, fields: Fields) -> list[Spring]:
        """The springs that lie in the rank's cells. Collective.

        A QR factorisation of the null vectors, with pivoting, chooses the unknowns that they tie.
        """
        if not self._vectors:
            return []
        values = np.stack([fields.at_all_nodes(z) for z in self._vectors], axis=-1)
        values[~fields.in_own_cells()] = 0
        values, springs = values.reshape(-1, len(self._vectors)), []
        for number in range(len(self._vectors)):
            squares = (values ** 2).sum(axis=1)
            largest, rank = self._comm.allreduce((squares.max(initial=0), self._comm.rank),
                                                 MPI.MAXLOC)
            if largest == 0:
                break
            pivot = int(squares.argmax()) if rank == self._comm.rank else None
            row = self._comm.bcast(None if pivot is None else values[pivot], rank)
            values = values - np.outer(values @ row / largest, row)
            if pivot is not None:
                node, field = divmod(pivot, fields.count)
                # The force must act on a null vector of the transpose. Where these are not known,
                # a force on all fields with irregular weights does so.
                forces = (np.eye(fields.count)[field] if self._two_sided
                          else np.random.default_rng(number).uniform(0.5, 1, fields.count))
                springs.append(Spring(*fields.in_a_cell(node), field, tuple(forces)))
        return springs

    def in_range(self, load: Floats) -> Floats:
        """The load's projection on the range of K, if that range is known, and else the load."""
        if self._vectors and self._two_sided:
            load = load.copy()
            self.remove(load)
        return load

    def remove(self, x: Floats) -> None:
        """Make x orthogonal to the null vectors, in place."""
        for z in self._vectors:
            x -= self._comm.allreduce(z @ x) * z

    def _annihilates(self, matrix: PETSc.Mat, z: PETSc.Vec, transpose: bool) -> bool:
        multiply = matrix.multTranspose if transpose else matrix.mult
        scrambled, product = z.duplicate(), z.duplicate()
        signs = np.random.default_rng(self._comm.rank).uniform(-2, 2, z.local_size)
        scrambled.array_w[:] = z.array_r * signs
        multiply(scrambled, product)
        size = product.norm()
        multiply(z, product)
        return bool(product.norm() <= _NULL * size)
