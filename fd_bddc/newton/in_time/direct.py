"""A Newton system in time as one sparse matrix, and its factors."""

from collections.abc import Collection

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fd_bddc.common.arrays import Floats
from fd_bddc.common.memory import require_memory
from fd_bddc.newton import parameters
from fd_bddc.newton.in_time.model import TransientModel
from fd_bddc.newton.in_time.stage import Stage, Trajectory
from fd_bddc.newton.in_time.system import System
from fd_bddc.problems.step_expansion import ADJOINT, FIRST_CONTROL
from fd_bddc.spacetime.factors import Factors
from fd_bddc.spacetime.matrices import combination, on_ranks, transposed


def size_of_factors(model: TransientModel) -> float:
    """A rough estimate of the bytes that `Direct` takes.

    It is 16 dense matrices of the size of the smallest cut that halves space-time.
    """
    nodes = model.total(len(model.mass)) / model.steps
    return 16 * 8 * (2 * min(nodes, model.steps * nodes ** (1 - 1 / model.dimension))) ** 2


class Direct:
    """Solves a `System` by sparse factors. Its matrix keeps even the flat controls as unknowns."""

    def __init__(self, system: System) -> None:
        self._system, model = system, system.model
        require_memory(model.comm, "A direct solve of all steps", size_of_factors(model))
        states = len(model.mass)
        is_held = np.zeros((2, states), bool)
        is_held[:, model.fixed] = True
        for held, pins in zip(is_held, system.linearisation.nullspace.pins, strict=True):
            model.by_step(held)[:, pins] = True
        # Which unknowns of the state, and then of the adjoint, are neither fixed nor pinned.
        self._free = ~is_held.ravel()
        diagonal = is_held.ravel() + self._free * np.pad(model.mass * system.slopes.stiffness,
                                                         (0, states))
        matrix = _matrix(system, range(model.stages[0].forms.expansion.numbers + 1),
                         1.0 * self._free, diagonal, model.shift)
        self._factors = Factors(matrix, may_pivot_only=True)

    def apply(self, load: Floats, result: Floats) -> None:
        system, states = self._system, len(self._free)
        whole = np.zeros(states + len(system.model.areas))
        whole[:states], whole[states + system.kept] = self._free * load[:states], load[states:]
        self._factors.solve(whole, found := np.empty_like(whole))
        result[:states], result[states:] = found[:states], found[states + system.kept]


class KeptControls:
    """Solves the kept controls' own block δu − D δm = r, in which y and p do not move."""

    def __init__(self, system: System) -> None:
        model, controls = system.model, system.model.controls
        # With α = 0 this block may be singular, since only the state limits the control. A typical
        # α stands in for that.
        free = controls.joined(model.units.alphas) * (np.asarray(model.data.control_law.alpha) == 0)
        groups = range(FIRST_CONTROL, model.stages[0].forms.expansion.numbers + 1)
        self._system, self._factors = system, Factors(
            _matrix(system, groups, np.empty(0), np.empty(0),
                    (1 - parameters.PROXIMAL) * model.shift - free))

    def solve(self, load: Floats) -> Floats:
        kept, whole = self._system.kept, np.zeros(len(self._system.model.areas))
        whole[kept] = load
        self._factors.solve(whole, found := np.empty_like(whole))
        return found[kept]


def _matrix(system: System, groups: Collection[int], free: Floats, diagonal: Floats,
            shift: Floats | float) -> PETSc.Mat:
    """Assemble the part of a `System` that couples some `groups` of unknowns, for all steps.

    The unknowns are δy and δp, and then δu. `free` is 1 for those of δy and δp that are not held,
    and `diagonal` is added to their block. Both are empty if the matrix has only controls. `shift`
    is the part of dm/du that the forms lack.
    """
    model, comm, D = system.model, system.model.comm, system.derivative
    ones = np.ones(len(model.areas))
    is_field = model.controls.with_numbers(1.0, 0.0)
    # The numbers are held, so their columns are zero. A field keeps its columns even where its law
    # holds it, since its row may still have a load.
    right = sparse.diags_array(np.append(free, model.units.units * is_field))
    left = sparse.block_diag([sparse.diags_array(free), D * (model.units.units / model.areas)])
    terms = [(1.0, on_ranks(comm, sparse.block_diag(
        [sparse.diags_array(diagonal), sparse.diags_array(ones) - D * (shift * ones)])))]
    for stage, blocks in zip(model.stages, system.linearisation.blocks, strict=True):
        for block in blocks:
            if block.row in groups and block.column in groups:
                matrix = block.for_all_steps()
                for row, column in sorted({(block.row, block.column), (block.column, block.row)}):
                    to_rows, to_columns = (_gather(system, stage, group, len(free))
                                           for group in (row, column))
                    weights = stage.weights.repeat(stage.forms.sizes[row])
                    terms.append((1.0, on_ranks(comm, left @ (to_rows.T * weights)).matMult(
                        matrix if row == block.row else transposed(matrix)).matMult(
                            on_ranks(comm, to_columns @ right))))
    return combination(terms)


def _gather(system: System, stage: Stage, group: int, first_control: int) -> sparse.csr_array:
    """`Stage.gather` for one group, as a matrix. The controls' columns start at `first_control`."""
    model, size = system.model, stage.forms.sizes[group]
    states, controls = len(model.mass), first_control + np.arange(len(model.areas))

    def selection(numbers: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((np.ones(numbers.size), numbers.ravel().astype(int),
                                 np.arange(numbers.size + 1)),
                                (numbers.size, first_control + len(controls)))

    if group == ADJOINT:
        return selection(states + np.arange(states).reshape(model.steps, -1)[stage.steps])
    if group >= FIRST_CONTROL:
        return selection(stage.gather(Trajectory(control=1.0 * controls), [group])[group])
    initial, later = model.statement.initial, selection(np.arange(states))
    start = (selection(controls[model.controls.entries[initial]]) if initial
             else sparse.csr_array((size, later.shape[1])))
    return sparse.kron(stage.mixtures[group].matrix(), sparse.eye_array(size),
                       "csr") @ sparse.vstack([start, later], "csr")
