"""The directions in which the state operator is singular, and how Newton copes with each."""

import warnings
from dataclasses import replace

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from scipy.optimize import brentq

from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.newton.system import Iterate, OptimalitySystem
from fd_bddc.problems.datum import Values

# A vector is in the kernel if its image is this much smaller than that of noise of its size.
_FOUND, _GIVEN = 1e-13, 1e-8
# An equation's residual along its kernel, over the size of its terms: below the first it is
# round-off, below the second an error of the discretisation, and above it there is no solution.
_ROUND_OFF, _INCOMPATIBLE = 1e-9, 1e-2


class Unbalanced(ConvergenceError):
    """The model's state equation is singular, and its load along `vector` cannot be balanced."""

    def __init__(self, message: str, vector: Values) -> None:
        super().__init__(message)
        self._vector = vector

    def escape(self, system: OptimalitySystem) -> None:
        """Move the point of a nonlinear problem's expansion along the vector.

        It goes to just past where F is balanced, or if there is no such place, by the state's size.
        """
        model, state, control = system.model, system.model.state, system.model.control
        assert state is not None
        unit = (system.scales.size(state) or 1) / np.linalg.norm(model.norms(
            np.zeros(len(state)) + self._vector))
        side = np.sign(system.total(self._vector * model.constant[1])) or 1
        for shift in side * unit * 2.0 ** np.arange(-10, 20):
            model.expand(state + shift * self._vector, control)
            if side * system.total(self._vector * model.constant[1]) < 0:
                break
        else:
            model.expand(state + side * unit * self._vector, control)
        system.scales.update()


class Kernel:
    """The kernels of the model's operator A and of Aᵀ, as far as nullspace and constants span them.

    If the control moves the equation along a vector of Aᵀ's kernel, the state is *floating*.
    Newton's matrix is then singular only while too few controls are free, which `balance` mends.
    A vector that neither J nor the control notices, such as a constant pressure, is always in
    that matrix's kernel. One unknown is pinned for it, and steps are made orthogonal to it.
    """

    def __init__(self, system: OptimalitySystem) -> None:
        self._system = system
        #: For each floating direction: the adjoint, its means, and the load along it.
        self._floating: list[tuple[Values, Values, float, float]] = []
        #: Orthonormal states, and adjoints, that are always in the kernel.
        self._unnoticed: tuple[list[Floats], list[Floats]] = [], []
        if tracking := system.data.tracking:
            if tracking.sigma == 0 and not anywhere(system.comm, len(system.data.fixed)):
                self._floating.append((1.0, 1.0, system.total(tracking.load),
                                       system.total(np.abs(tracking.load))))
        else:
            system.model.ignore_nothing()
            for vector, given in self._candidates():
                self._classify(vector, given)
        #: The unknowns of state and adjoint that Newton's systems hold at zero.
        self.pins = [self._pivots(vectors) for vectors in self._unnoticed]

    @property
    def is_floating(self) -> bool:
        return bool(self._floating)

    def orthogonalise(self, state: Floats, adjoint: Floats) -> None:
        """Take the unnoticed directions out of a state and an adjoint, in place."""
        for values, vectors in zip((state, adjoint), self._unnoticed, strict=True):
            for vector in vectors:
                values -= self._system.total(vector @ values) * vector

    def balance(self, iterate: Iterate) -> tuple[Iterate, list[int]]:
        """Shift the adjoint so that the state equation holds along each floating direction.

        Only directions that no free control notices are treated. If all controls that notice one
        are still active after the shift, one of them is returned, to be freed in the Jacobian.
        """
        system, law, freed = self._system, iterate.control_law, list[int]()
        for _ in self._floating:
            weights = self._unheld(iterate, freed)
            if weights is None:
                break
            vector, means, load = (sum(w * direction[i] for w, direction
                                       in zip(weights, self._floating, strict=True))
                                   for i in range(3))
            size = float(abs(weights) @ [direction[3] for direction in self._floating])
            if shift := self._shift(iterate, vector, means, load, size):
                iterate = replace(iterate, adjoint=iterate.adjoint + shift * vector,
                                  mean=iterate.mean + shift * means)
            active = law.active(iterate.control_sets)
            active[freed] = False
            noticed = np.abs(means) > 1e-6 * self._largest(np.abs(means))
            if not anywhere(system.comm, ~active & noticed):
                preference = np.where((law.lower < law.upper) & noticed,
                                      np.abs(means) * (abs(iterate.mean) + 1e-200), -1)
                _, rank = system.comm.allreduce((preference.max(initial=-2), system.comm.rank),
                                                MPI.MAXLOC)
                if rank == system.comm.rank:
                    freed.append(int(preference.argmax()))
        return iterate, freed

    def _unheld(self, iterate: Iterate, freed: list[int]) -> Floats | None:
        """A combination of the floating directions that no free control notices, or None."""
        system = self._system
        free = ~iterate.control_law.active(iterate.control_sets)
        free[freed] = True
        means = [direction[1] for direction in self._floating]
        sizes = np.array([self._largest(np.abs(m)) for m in means])
        gram = np.array([[np.sum(free * a * b) for a in means] for b in means])
        values, vectors = np.linalg.eigh(system.comm.allreduce(gram) / np.outer(sizes, sizes))
        return None if values[0] > 1e-13 * max(values[-1], 1) else vectors[:, 0] / sizes

    def _shift(self, iterate: Iterate, vector: Values, means: Values, load: float,
               size: float) -> float:
        system, law, weights = self._system, iterate.control_law, self._system.areas * means

        def imbalance(shift: float) -> float:
            return load + system.total(weights @ law(iterate.mean + shift * means))

        start = imbalance(0)
        small = 1e-13 * (size + system.total(abs(weights) @ abs(iterate.control)))
        if abs(start) <= small:
            return 0.0
        limit = imbalance(-np.sign(start) * 1e150)
        if limit * np.sign(start) > small:
            raise Unbalanced(self._cannot_balance(limit), vector)
        # At the bounds' very limit, aim just inside it.
        goal = np.sign(start) * 2 * small if abs(limit) <= small else 0
        far = -np.sign(start) * 1e-100
        while (imbalance(far) - goal) * (start - goal) > 0:
            far *= 1e4
        return brentq(lambda s: imbalance(s) - goal, 0, far, xtol=1e-300, maxiter=500, disp=False)

    def _cannot_balance(self, limit: float) -> str:
        if self._system.data.tracking:
            return ("The problem has no solution. With sigma = 0 and no Dirichlet condition, the "
                    "integrals of control, source and flux must sum to zero, but within "
                    f"control_bounds their sum comes no nearer than {abs(limit):g}. Widen the "
                    "bounds.")
        return (f"{self._no_solution()} Its operator is singular, and no control within "
                "control_bounds balances its load. Widen the bounds, or add a boundary condition.")

    def _no_solution(self) -> str:
        if self._system.forms.expansion.exact:
            return "The state equation has no solution."
        return ("The state equation has no solution near any state that Newton tried, so it may "
                "help to give state other values as the first guess.")

    def _candidates(self) -> list[tuple[Floats, bool]]:
        """The user's vectors, then a constant for each component that no condition holds."""
        system, model = self._system, self._system.model
        found = [(vector.copy(), True) for vector in system.statement.nullspace]
        for V, field in zip(system.statement.V, model.fields, strict=True):
            fixed = system.data.fixed[(system.data.fixed >= field.start)
                                      & (system.data.fixed < field.stop)] - field.start
            for component in range(V.block_size):
                if not anywhere(system.comm, fixed % V.block_size == component):
                    found.append((np.zeros(len(model.mass)), False))
                    found[-1][0][field][component::V.block_size] = 1
        basis: list[tuple[Floats, bool]] = []
        for vector, given in found:
            vector[system.data.fixed] = 0
            before = system.total(vector @ vector)
            for other, _ in basis:
                vector -= system.total(vector @ other) * other
            if (after := system.total(vector @ vector)) > 1e-12 * before:
                basis.append((vector / np.sqrt(after), given))
        return basis

    def _classify(self, vector: Floats, given: bool) -> None:
        system, model = self._system, self._system.model
        noise = vector * np.random.default_rng(system.comm.rank).uniform(-1, 1, len(vector))

        def vanishes(image: Floats, reference: Floats) -> bool:
            return system.total(abs(image)) <= (_GIVEN if given else _FOUND) * system.total(
                abs(reference))

        (misfit, operator), rough = model.apply(vector, 0.0, 0.0), model.apply(noise, 0.0, 0.0)
        right, left = vanishes(operator, rough[1]), vanishes(model.apply(0.0, vector, 0.0)[0],
                                                             rough[1])
        if given and not (right or left) and system.forms.expansion.exact:
            warnings.warn("nullspace has a vector that does not solve the homogeneous state "
                          "equation, and is ignored. Check it, and bcs.", stacklevel=2)
        if (right and vanishes(misfit, rough[0]) and not system.has_state_bounds
                and vanishes(model.means(vector, 0.0), model.means(noise, 0.0))):
            self._make_compatible(0, vector, "The problem has no minimum: J falls without end "
                                  "along a state that F does not notice. Add a boundary condition.")
        if not left:
            return
        means = model.means(0.0, vector)
        if vanishes(means, model.means(0.0, noise)):
            self._make_compatible(1, vector, f"{self._no_solution()} Its operator is singular, and "
                                  "its load and bcs do not balance, whatever the control. Check "
                                  "that they do, or add a boundary condition.")
        else:
            loads = vector * model.constant[1]
            held = 0.0 if model.control is None else system.total(
                model.areas * means @ model.control)
            self._floating.append((vector, means, system.total(loads) - held,
                                   system.total(abs(loads)) + abs(held)))

    def _make_compatible(self, row: int, vector: Floats, refusal: str) -> None:
        """Take a small load along an unnoticed direction out of the adjoint or state equation."""
        system, model = self._system, self._system.model
        lift = np.zeros(len(vector))
        lift[system.data.fixed] = system.data.fixed_values
        # Measured from the state that is zero but for its Dirichlet values.
        loads = vector * (model.constant[row] - model.apply(
            lift if model.state is None else lift - model.state, 0.0, 0.0)[row])
        state = lift if model.state is None else model.state
        floor = model.norms(vector) @ system.scales.references(state, np.zeros(len(lift)))[row]
        excess = system.total(loads)
        share = abs(excess) / (system.total(abs(loads)) + 1e-3 * floor or 1)
        if share > _INCOMPATIBLE:
            raise Unbalanced(refusal, vector)
        if share > _ROUND_OFF and row == 1:
            warnings.warn(f"The state equation is singular, and its load and bcs balance only to a "
                          f"relative {share:.0e}. The difference is spread over the domain.",
                          stacklevel=2)
        model.ignore(row, excess * model.mass * vector / system.total(model.mass @ vector ** 2))
        self._unnoticed[row].append(vector)

    def _pivots(self, vectors: list[Floats]) -> Indices:
        """One unknown for each vector, such that no combination of them is zero at all these."""
        comm, pins, rest = self._system.comm, [], [vector.copy() for vector in vectors]
        while rest:
            vector = rest.pop()
            _, rank = comm.allreduce((abs(vector).max(initial=0), comm.rank), MPI.MAXLOC)
            if rank == comm.rank:
                pins.append(abs(vector).argmax())
            ratios = comm.bcast([other[pins[-1]] / vector[pins[-1]] for other in rest]
                                if rank == comm.rank else None, root=rank)
            rest = [other - ratio * vector for other, ratio in zip(rest, ratios, strict=True)]
        return np.array(pins, int)

    def _largest(self, values: Values) -> float:
        return self._system.comm.allreduce(float(np.max(values, initial=0)), MPI.MAX)
