"""Preconditions a Newton system in time by sweeps: backward for p, and then forward for y.

`spacetime.sweeps` explains the method, and the matrices 𝒜, L, N and P.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.in_time.direct import KeptControls
from fd_bddc.newton.in_time.model import LinearisationInTime
from fd_bddc.newton.in_time.system import System
from fd_bddc.problems.places import NumberSpace
from fd_bddc.problems.step_expansion import ADJOINT, RATE, STATE
from fd_bddc.spacetime.matrices import combination, on_ranks, scaled, transposed
from fd_bddc.spacetime.sweeps import GatheredSweeps, StepMatrices, Sweeps, feedback, sweeps_of


class StateOperator:
    """𝒜, the linearised state equation of all steps, as `StepMatrices` for each.

    Steps with the same length and the same matrices share one. The state is held at the Dirichlet
    unknowns and at the nullspace's pins.
    """

    def __init__(self, linearisation: LinearisationInTime) -> None:
        model = linearisation.model
        self.blocks = [block for block in linearisation.blocks[0]
                       if block.row == ADJOINT and block.column < ADJOINT]
        self.free = np.ones(len(model.mass) // model.steps)
        self.free[model.fixed[:len(model.fixed) // model.steps]] = 0
        self.free[linearisation.nullspace.pins[1]] = 0
        held, theta = on_ranks(model.comm, sparse.diags_array(1 - self.free)), model.statement.theta
        made: dict[Hashable, StepMatrices] = {}
        self.steps = []
        for n, tau in enumerate(model.controls.lengths):
            key = (f"{tau:.{parameters.STEP_DIGITS}e}",
                   *(id(block.matrices[n]) for block in self.blocks))
            if key not in made:
                now, before = (scaled(combination(
                    (weights[block.column], block.matrices[n]) for block in self.blocks),
                    self.free, self.free) for weights in (
                        {STATE: theta * tau, RATE: 1}, {STATE: (theta - 1) * tau, RATE: 1}))
                made[key] = StepMatrices(combination([(1, now), (1, held)]), before)
            self.steps.append(made[key])
        #: Whether most steps need factors of their own, even with P = 0.
        self.varies = 2 * len(made) > model.steps

    @cached_property
    def sweeps(self) -> Sweeps | GatheredSweeps:
        return sweeps_of(self.steps)


class Preconditioner:
    """The two sweeps, with the controls' laws applied between them.

    If it `matches`, the sweeps are those of 𝒜 + N P. The kept controls follow the adjoint as if the
    state did not move.
    """

    def __init__(self, system: System, operator: StateOperator, matches: bool) -> None:
        self._system, self._free = system, operator.free
        self._kept = KeptControls(system) if system.has_kept else None
        self._feedback: tuple[Floats, Floats] | None = None
        matching = Matching(system, operator.free) if matches else None
        if matching and matching.places:
            steps, now, before = zip(*map(matching.step, range(len(operator.steps)),
                                          operator.steps), strict=True)
            self._sweeps, self._feedback = sweeps_of(steps), (np.array(now), np.array(before))
            self._matched = matching.entries[system.kept]
        else:
            self._sweeps = operator.sweeps

    def apply(self, load: Floats, result: Floats) -> None:
        """Write the preconditioned `load` into `result`. It overwrites the load."""
        system, model, linearisation = self._system, self._system.model, self._system.linearisation
        (f, h, r), (y, p, kept) = system.parts(load), system.parts(result)
        f, h, y, p = map(model.by_step, (f, h, y, p))
        h *= self._free
        if self._feedback:
            now, before = self._feedback
            f -= now * h
            f[:-1] -= before[1:] * h[1:]
        f *= self._free
        self._sweeps.backward(f, p)
        control = system.response(linearisation.means(0.0, p.ravel()))
        if self._kept:
            kept[:] = control[system.kept] = self._kept.solve(r + control[system.kept])
        h -= self._free * model.by_step(linearisation.apply(0.0, 0.0, control)[1])
        self._sweeps.forward(h, y)
        if self._feedback:
            change = -now * y
            change[1:] -= before[1:] * y[:-1]
            p += change
            if self._kept:
                kept += self._kept.solve(self._matched * system.response(
                    linearisation.means(0.0, change.ravel()))[system.kept])


class Matching:
    """Finds N = B D Bᵀ and the diagonal P of each step, for the sweeps of 𝒜 + N P.

    B is the controls' operator, and D the derivative of their law. N includes only the field
    controls that change with time and have an explicit law.
    """

    def __init__(self, system: System, free: Floats) -> None:
        self._system, self._free, model = system, free, system.model
        self._blocks, controls = system.linearisation.blocks[0], model.controls
        expansion, shift = model.stages[0].forms.expansion, model.shift + 0 * model.areas
        slopes = system.freedom / model.control_law.alpha * model.units.units ** 2 / model.areas
        self.entries = np.zeros(controls.size, bool)
        #: For each control that N includes, its block Bᵀ and the diagonal of its D in each step.
        self.places = []
        for place in controls.changing:
            part = controls.entries[place]
            if not (isinstance(place, NumberSpace) or anywhere(model.comm, shift[part])) and (
                    anywhere(model.comm, slopes[part])):
                self.entries[part] = True
                pair = expansion.group_of(place), ADJOINT
                self.places += [(block, controls.by_step(place, slopes)) for block in self._blocks
                                if (block.row, block.column) == pair]
        self._fields = [np.arange(len(model.mass))[field] for field in model.fields]
        self._fields = [field[:len(field) // model.steps] for field in self._fields]
        least = model.mass.copy()
        for field, gain in zip(model.fields, system.linearisation.scales.gains.diagonal(),
                               strict=True):
            least[field] *= gain
        self._least = model.by_step(least)
        self._stiffness = model.by_step(model.mass * system.slopes.stiffness)

    def step(self, n: int, step: StepMatrices) -> tuple[StepMatrices, Floats, Floats]:
        """Step n of 𝒜 + N P, and the diagonals of P that act on its state and on the one before."""
        model = self._system.model
        tau, theta = model.controls.lengths[n], model.statement.theta
        parts = [transposed(Bt := block.matrices[n]).matMult(scaled(Bt, slopes[n], None))
                 for block, slopes in self.places]
        N = scaled(combination((tau ** 2, part) for part in parts), self._free, self._free)
        misfit = tau * sum(self._lumped(block.matrices[n]) for block in self._blocks
                           if block.row == block.column == STATE)
        both = misfit + self._stiffness[n]
        size = feedback(both, self._lumped(N), self._least[n])
        before = np.divide((1 - theta) * size * misfit, both, np.zeros(len(both)), where=both > 0)
        return step.matched(N, size - before, before), size - before, before

    def _lumped(self, matrix: PETSc.Mat) -> Floats:
        """A matrix's diagonal, scaled in each field so that it has the matrix's sum of entries."""
        diagonal, sums = np.maximum(matrix.getDiagonal().array_r, 0), matrix.getRowSum().array_r
        totals = self._system.model.comm.allreduce(np.array(
            [(sums[field].sum(), diagonal[field].sum()) for field in self._fields]))
        for field, (of_sums, of_diagonal) in zip(self._fields, totals, strict=True):
            diagonal[field] *= max(of_sums, 0) / (of_diagonal or 1)
        return diagonal
