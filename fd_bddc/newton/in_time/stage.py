"""One part of the Lagrangian in time: the sum over the steps, or the cost at the end."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.newton.in_time.mixture import Mixture
from fd_bddc.newton.in_time.step_forms import GroupPair, SplitGauge, StepForms
from fd_bddc.problems.form_analysis import holds, total
from fd_bddc.problems.step_expansion import ADJOINT, FIRST_CONTROL, RATE, STATE
from fd_bddc.problems.terms import Term
from fd_bddc.problems.transient import StatementInTime
from fd_bddc.spacetime.matrices import HessianBlock

#: For each group of unknowns, an array with a row for each step. One that is missing is zero.
Groups = dict[int, Floats]


@dataclass
class Trajectory:
    """The unknowns of all steps, or the derivatives by them. None stands for zero."""

    start: Floats | None = None
    """y₀."""
    state: Floats | None = None
    """A row for each of y₁, y₂, …"""
    adjoint: Floats | None = None
    control: Floats | None = None
    """In the user's units."""


class Stage:
    """The Lagrangian of one `StepForms`, summed over its steps, for the data of one solve.

    The weights of the sum are the steps' lengths. The cost at the end has one step, of weight one.
    """

    def __init__(self, forms: StepForms, statement: StatementInTime, is_final: bool) -> None:
        self.forms, self._clock, self._controls = forms, statement.clock, statement.controls
        lengths, theta = statement.controls.lengths, statement.theta
        self.steps = slice(-1 if is_final else 0, None)
        self.moments = statement.times[-1:] if is_final else statement.moments
        self.weights = np.ones(1) if is_final else lengths
        steps, ones = len(lengths), np.ones(len(self.weights))
        #: The maps from y₀, y₁, … to the groups STATE and RATE.
        self.mixtures = {STATE: Mixture(ones, 0 * ones, steps)} if is_final else {
            STATE: Mixture(theta * ones, (1 - theta) * ones, steps),
            RATE: Mixture(1 / lengths, -1 / lengths, steps)}
        self._terms = [(term, SplitGauge(forms, term.gauge())) for term in forms.statement.terms]
        self._at_zero: Groups = {}

    def gather(self, x: Trajectory, wanted: Collection[int] | None = None) -> Groups:
        """The values of the `wanted` groups in each step, from a trajectory.

        By default these are all the groups that the forms use.
        """
        groups, controls = {}, self._controls
        for group in self.forms.used if wanted is None else wanted:
            if group in self.mixtures and not (x.state is None and x.start is None):
                groups[group] = self.mixtures[group].of(x.start, x.state)
            elif group == ADJOINT and x.adjoint is not None:
                groups[group] = x.adjoint[self.steps]
            elif group >= FIRST_CONTROL and x.control is not None:
                groups[group] = (
                    controls.numbers_by_step(x.control) if group == self.forms.expansion.numbers
                    else controls.by_step(controls.step.fields[group - FIRST_CONTROL], x.control)
                )[self.steps]
        return groups

    def scatter(self, groups: Groups, result: Trajectory) -> None:
        """Add the transpose of `gather` to `result`, with each step times its weight.

        It overwrites the arrays of the `groups`, and `result` may keep them.
        """
        controls = self._controls
        for group, values in groups.items():
            if group in self.mixtures:
                start, result.state = self.mixtures[group].add_transpose(self.weights, values,
                                                                         result.state)
                result.start = _sum(result.start, start)
                continue
            values *= self.weights[:, None]
            if len(values) < len(controls.lengths):
                values = np.pad(values, [(len(controls.lengths) - len(values), 0), (0, 0)])
            if group == ADJOINT:
                result.adjoint = _sum(result.adjoint, values)
                continue
            if result.control is None and len(controls.places) == 1 and not controls.step.count:
                result.control = controls.flattened(controls.places[0], values)
                continue
            if result.control is None:
                result.control = np.full(controls.size, 0.0)
            if group == self.forms.expansion.numbers:
                controls.add_numbers(values, result.control)
            else:
                place = controls.step.fields[group - FIRST_CONTROL]
                result.control[controls.entries[place]] += controls.flattened(place, values)

    def product(self, blocks: Sequence[HessianBlock], x: Trajectory,
                wanted: Collection[int]) -> Groups:
        """Each step's second derivatives times a change, in the rows of the `wanted` groups."""
        products = [(block, row, column) for block in blocks
                    for row, column in sorted({(block.row, block.column),
                                               (block.column, block.row)}) if row in wanted]
        groups, result = self.gather(x, {column for *_, column in products}), Groups()
        for block, row, column in products:
            if column in groups:
                if row not in result:
                    result[row] = self._zeros(row)
                block.add_product(groups[column], result[row], row != block.row)
        return result

    def gradient(self, x: Trajectory, wanted: Collection[int],
                 steps: Sequence[int] | None = None) -> Groups:
        """The first derivatives of each step's Lagrangian, by the `wanted` groups.

        If `steps` are given, forms are assembled only for these, and only their rows are valid.
        """
        forms = self.forms
        result = self.product(list(self._constant_blocks.values()), x, forms.affine & set(wanted))
        in_forms = [group for group in wanted if group in forms.gradients]
        read = [group for group in wanted if self._terms and group in forms.stacked]
        result |= {group: self._zeros(group) for group in {*in_forms, *read} - set(result)}
        for group in forms.affine.intersection(in_forms):
            result[group] += self._value_at_zero(group)
        assembled = [group for group in in_forms if group not in forms.affine]
        for n, stacked in self._visits(x, steps) if assembled or read else ():
            for group in assembled:
                forms.gradient(group, result[group][n])
            for term, split in self._terms:
                split.gauge.add_transpose(term.derivatives(split.gauge.read(stacked))[0],
                                          slopes := np.zeros(len(stacked)))
                for group in read:
                    result[group][n] += slopes[split.parts[group]]
        return result

    def objective(self, x: Trajectory) -> float:
        """The weighted sum of J over the steps."""
        forms, J, value = self.forms, self.forms.expansion.objective, 0.0
        for n, stacked in self._visits(x):
            at_points = sum(term.objective(split.gauge.read(stacked))
                            for term, split in self._terms)
            value += self.weights[n] * ((float(forms.assemble(J)) if J.integrals() else 0.0)
                                        + forms.comm.allreduce(at_points))
        return float(value)

    def blocks(self, x: Trajectory,
               plain: Sequence[HessianBlock] | None = None) -> list[HessianBlock]:
        """The second derivatives at a point.

        `plain` are the blocks at the same point with an adjoint of zero. Those of them that do not
        depend on the adjoint are reused.
        """
        forms, adjoint = self.forms, self.forms.functions[ADJOINT]
        pairs = [pair for pair in forms.blocks if pair not in self._constant_blocks]
        kept = {pair: block for pair, block in zip(pairs, plain or (), strict=False)
                if not holds(forms.blocks[pair], adjoint)}
        found = kept | self._assembled([pair for pair in pairs if pair not in kept], x)
        return [*(found[pair] for pair in pairs), *self._constant_blocks.values(),
                *self._constant_terms, *self._of_terms(x, nonlinear=True)]

    @cached_property
    def _constant_blocks(self) -> dict[GroupPair, HessianBlock]:
        """The blocks that are the same at every point. They may still change with time."""
        forms, steps = self.forms, len(self.moments)
        pairs = [pair for pair, form in forms.blocks.items() if not holds(form, *forms.functions)]
        moving = [pair for pair in pairs if self._clock.moves(forms.blocks[pair])]
        return self._assembled(moving, Trajectory()) | {
            pair: HessianBlock(*pair, [forms.block(pair)] * steps)
            for pair in pairs if pair not in moving}

    @cached_property
    def _constant_terms(self) -> list[HessianBlock]:
        """The blocks of the terms that are quadratic."""
        return self._of_terms(Trajectory(), nonlinear=False)

    def _assembled(self, pairs: Sequence[GroupPair],
                   x: Trajectory) -> dict[GroupPair, HessianBlock]:
        """The blocks for some pairs of groups, assembled in each step of a trajectory."""
        rows = [[self.forms.block(pair) for pair in pairs] for _ in self._visits(x)] if (
            pairs) else []
        return {pair: HessianBlock(*pair, [row[i] for row in rows]) for i, pair in enumerate(pairs)}

    def _of_terms(self, x: Trajectory, nonlinear: bool) -> list[HessianBlock]:
        """The blocks of the `nonlinear` terms, or else of the quadratic ones."""
        return [block for term, split in self._terms if bool(term.nonlinear) == nonlinear
                for block in self._of_term(term, split, x)]

    def _of_term(self, term: Term, split: SplitGauge, x: Trajectory) -> Iterator[HessianBlock]:
        """A term's blocks that are not zero. Successive steps with the same φ″ share matrices."""
        steps: list[dict[GroupPair, PETSc.Mat]] = []
        last = None
        for _, stacked in self._visits(x):
            second = term.derivatives(split.gauge.read(stacked))[1]
            is_new = anywhere(self.forms.comm, last is None or not np.array_equal(second, last))
            steps.append(split.blocks(second) if is_new else steps[-1])
            last = second
        for pair in steps[0]:
            if any(step[pair].getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] for step in steps):
                yield HessianBlock(*pair, [step[pair] for step in steps])

    def _value_at_zero(self, group: int) -> Floats:
        """An affine group's gradient at zero: one row, or one for each step if it changes in
        time."""
        if group not in self._at_zero:
            moves = self._clock.moves(total(self.forms.gradients[group].values()))
            values = self._at_zero[group] = np.zeros((len(self.moments) if moves else 1,
                                                      self.forms.sizes[group]))
            with self._clock.borrowed():
                for row, moment in zip(values, self.moments, strict=False):
                    self._clock.move_to(moment)
                    self.forms.gradient(group, row)
        return self._at_zero[group]

    def _visits(self, x: Trajectory,
                steps: Sequence[int] | None = None) -> Iterator[tuple[int, Floats]]:
        """Move the forms and the clock to each step of a trajectory in turn, or to some `steps`.

        Yields the step's number, and its unknowns stacked as the terms read them.
        """
        forms, groups, numbers = self.forms, self.gather(x), self.forms.expansion.numbers
        everywhere = groups | {numbers: forms.comm.bcast(groups[numbers])} if (
            numbers in groups) else groups
        with self._clock.borrowed():
            for n in range(len(self.moments)) if steps is None else steps:
                self._clock.move_to(self.moments[n])
                for unknown in forms.expansion.unknowns:
                    if unknown.group in forms.used:
                        values = everywhere[unknown.group][n] if unknown.group in groups else 0.0
                        _firedrake.set_values(unknown.function, values if (
                            unknown.slot is None or not np.ndim(values)) else float(
                                np.asarray(values)[unknown.slot]))
                yield n, np.concatenate([
                    groups[group][n] if group in groups else np.zeros(forms.sizes[group])
                    for group in forms.stacked] if self._terms else [[]])

    def _zeros(self, group: int) -> Floats:
        """Zeros for a group in each step. Adding to the untouched pages of ``np.zeros`` is slow."""
        return np.full((len(self.moments), self.forms.sizes[group]), 0.0)


def _sum(own: Floats | None, more: Floats) -> Floats:
    """own + more, in the memory of one of them. None stands for zero."""
    return more if own is None else np.add(own, more, out=own)
