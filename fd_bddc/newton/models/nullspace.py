"""The directions in which the state operator A is singular."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.errors import NoSolution
from fd_bddc.newton.models.interface import Linearisation, Model, Rows

#: A vector that may be null, and whether the user has said that it is.
Candidate = tuple[Floats, bool]

_UNBALANCED = (
    "The problem has no minimum: J falls without end along a state that F does not notice. Add a "
    "boundary condition.",
    "The state equation has no solution. Its operator is singular, and its load and bcs do not "
    "balance, whatever the control. Check that they do, or add a boundary condition.")


def candidates(model: Model, given: Sequence[Floats]) -> list[Candidate]:
    """The vectors that may be null, made orthonormal.

    They are those that the user has `given`, and a constant in each component that has no Dirichlet
    condition.
    """
    held = np.zeros(len(model.mass), bool)
    held[model.fixed] = True
    found = [(vector * ~held, True) for vector in given]
    for component in model.components:
        if not anywhere(model.comm, held[component]):
            found.append((np.zeros(len(held)), False))
            found[-1][0][component] = 1
    basis: list[Candidate] = []
    for vector, is_given in found:
        before = model.total(vector @ vector)
        for other, _ in basis:
            vector -= model.total(vector @ other) * other
        if (after := model.total(vector @ vector)) > parameters.NULL_FOUND * before:
            basis.append((vector / np.sqrt(after), is_given))
    return basis


class Nullspace:
    """The null vectors of A and of Aᵀ among some candidates, sorted into two kinds.

    If the control acts on the equation along a null vector of Aᵀ, the state is *floating*, as in a
    pure Neumann problem. Newton's matrix is then singular only while too few controls are free.

    A vector that neither J nor the control depends on, such as a constant pressure, is *unnoticed*.
    It is always in the nullspace of Newton's matrix. So one unknown is pinned for it, and steps are
    made orthogonal to it.
    """

    def __init__(self, linearisation: Linearisation, candidates: list[Candidate]) -> None:
        self._model = linearisation.model
        #: Each null vector of Aᵀ along which the state floats, with the δm that it gives as δp.
        self.floating: list[tuple[Floats, Floats]] = []
        #: The unnoticed null vectors of A, and those of Aᵀ.
        self.unnoticed: tuple[list[Floats], list[Floats]] = [], []
        for vector, given in candidates:
            self._classify(linearisation, vector, given)

    @property
    def left(self) -> list[Floats]:
        """All null vectors of Aᵀ."""
        return self.unnoticed[1] + [vector for vector, _ in self.floating]

    @cached_property
    def pins(self) -> list[Indices]:
        """The unknowns of state and adjoint that Newton's systems hold at zero."""
        return [self._pivots(vectors) for vectors in self.unnoticed]

    def orthogonalised(self, state: Floats, adjoint: Floats) -> list[Floats]:
        """A state and an adjoint without their parts along the unnoticed directions."""
        result = [state, adjoint]
        for half, vectors in enumerate(self.unnoticed):
            for vector in vectors:
                result[half] = result[half] - self._model.total(vector @ result[half]) * vector
        return result

    def spread(self, rows: Rows) -> Rows:
        """Residuals without their parts along the unnoticed vectors, which no step can change.

        Each part is taken out as a load that is spread over the domain in proportion to the mass.
        """
        total, result = self._model.comm.allreduce, list(rows)
        for half, vectors in enumerate(self.unnoticed):
            if vectors:
                loads = self._model.mass * np.array(vectors)
                result[half] = rows[half] - np.linalg.solve(
                    total(vectors @ loads.T), total(np.dot(vectors, rows[half]))) @ loads
        return result

    def imbalances(self, rows: Rows, references: Floats) -> list[float]:
        """For each equation, the largest share of its load that lies along an unnoticed vector."""
        return [max((self._imbalance(row, sizes, vector) for vector in vectors), default=0.0)
                for row, sizes, vectors in zip(rows, references, self.unnoticed, strict=True)]

    def _imbalance(self, row: Floats, sizes: Floats, vector: Floats) -> float:
        model = self._model
        least = parameters.LEAST_FIELD * float(model.norms(vector) @ sizes)
        return abs(model.total(vector @ row)) / (model.total(abs(vector) @ abs(row)) + least or 1)

    def _classify(self, linearisation: Linearisation, vector: Floats, given: bool) -> None:
        """Test a candidate, by comparing its images with those of noise, and file it by its
        kind."""
        model, apply, means = self._model, linearisation.apply, linearisation.means
        noise = vector * np.random.default_rng(model.comm.rank).uniform(-1, 1, len(vector))
        tolerance = parameters.NULL_GIVEN if given else parameters.NULL_FOUND

        def vanishes(image: Floats, reference: Floats) -> bool:
            return bool((model.by_field(abs(image))
                         <= tolerance * model.by_field(abs(reference))).all())

        def moves_control(change: Floats, reference: Floats) -> bool:
            return model.total(abs(change)) > tolerance * model.total(abs(reference))

        (misfit, operator), rough = apply(vector, 0.0, 0.0), apply(noise, 0.0, 0.0)
        right = vanishes(operator, rough[1])
        left = vanishes(apply(0.0, vector, 0.0)[0], apply(0.0, noise, 0.0)[0])
        if given and not (right or left) and model.is_quadratic:
            warnings.warn("nullspace has a vector that does not solve the homogeneous state "
                          "equation, and is ignored. Check it, and bcs.", stacklevel=2)
        if right and vanishes(misfit, rough[0]) and not model.has_state_bounds:
            self.unnoticed[0].append(vector)
        if left and moves_control(change := means(0.0, vector), means(0.0, noise)):
            self.floating.append((vector, change))
        elif left:
            self.unnoticed[1].append(vector)

    def _pivots(self, vectors: list[Floats]) -> Indices:
        """The unknowns to pin, one for each vector, chosen by Gaussian elimination with pivoting.

        No combination of the vectors is zero at all of them. Each rank gets its own.
        """
        comm, pins, rest = self._model.comm, [], list(vectors)
        while rest:
            vector = rest.pop()
            _, rank = comm.allreduce((abs(vector).max(initial=0), comm.rank), MPI.MAXLOC)
            if rank == comm.rank:
                pins.append(abs(vector).argmax())
            ratios = comm.bcast([other[pins[-1]] / vector[pins[-1]] for other in rest]
                                if rank == comm.rank else None, root=rank)
            rest = [other - ratio * vector for other, ratio in zip(rest, ratios, strict=True)]
        return np.array(pins, int)


def require_balance(imbalances: list[float]) -> None:
    """Raise if a load's share along a null vector is too large to be a discretisation error.

    A smaller share of the state equation's load gives a warning.
    """
    for share, message in zip(imbalances, _UNBALANCED, strict=True):
        if share > parameters.UNBALANCED:
            raise NoSolution(message)
    if imbalances[1] > parameters.NULL_GIVEN:
        warnings.warn("The state equation is singular, and its load and bcs balance only to a "
                      f"relative {imbalances[1]:.0e}. The difference is spread over the domain.",
                      stacklevel=2)
