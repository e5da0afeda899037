"""BDDC for a Newton system in time: when it serves, and what its coarse problem is."""

import firedrake as fd
import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.newton import parameters
from fd_bddc.newton.in_time.model import TransientModel
from fd_bddc.newton.in_time.preconditioner import StateOperator
from fd_bddc.newton.in_time.system import System
from fd_bddc.options import Options
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.form_analysis import holds, total
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.step_expansion import ADJOINT, RATE, STATE
from fd_bddc.spacetime.coarse import CoarseSystem
from fd_bddc.spacetime.subdomains import Subdomains


def suits(model: TransientModel, operator: StateOperator) -> bool:
    """Whether `BDDCInTime` can take a model.

    That needs backward Euler on a scalar P1 state, and one constant matrix K = τA + M for all
    steps. The controls must be flat DG0 ones that change with time, so that N can be lumped.
    """
    forms, controls = model.stages[0].forms, model.controls
    parts = [forms.blocks[pair] for pair in ((ADJOINT, STATE), (ADJOINT, RATE))
             if pair in forms.blocks]
    return (is_scalar_p1(model.statement.step.V) and model.statement.theta == 1
            and len(set(map(id, operator.steps))) == 1 and len(operator.blocks) == len(parts) == 2
            and not holds(total(parts), *forms.functions) and model.steps > 1
            and not total(parts).integrals_by_type("interior_facet")
            and all(isinstance(place, ControlSpace) and model.is_flat(place)
                    and place in controls.changing for place in controls.fields))


def subdomains_of(model: TransientModel, operator: StateOperator, options: Options) -> Subdomains:
    """The subdomains with their factors of K, for a model that `suits`."""
    step, blocks = model.statement.step, model.stages[0].forms.blocks
    K = fd.Constant(model.controls.lengths[0]) * blocks[ADJOINT, STATE] + blocks[ADJOINT, RATE]
    return Subdomains(K, step.conditions.homogeneous(lambda _: [step.V]), options,
                      operator.steps[0].before.getRowSum().array_r.copy(),
                      model.by_step(model.mass)[0])


class BDDCInTime:
    """The BDDC preconditioner for one Newton system [[L, 𝒜ᵀ], [𝒜, −N]] in time.

    The local solves see only K. The coarse problem keeps the coupling between the steps, and that
    through L and N, which are lumped to diagonals.
    """

    def __init__(self, system: System, subdomains: Subdomains) -> None:
        self._system, self._subdomains = system, subdomains
        model, linearisation = system.model, system.linearisation
        ones = np.ones(len(model.mass))
        ones[model.fixed] = 0
        self._diagonals = [np.maximum(model.by_step(values), 0) for values in (
            linearisation.apply(ones, 0.0, 0.0)[0] + model.mass * system.slopes.stiffness,
            -linearisation.apply(0.0, 0.0, system.response(linearisation.means(0.0, ones)))[1])]
        L, N = (values.max(axis=0) for values in self._diagonals)
        #: Whether the couplings that the local solves leave out are weak enough.
        self.serves = (subdomains.memory < parameters.FORGETS and model.largest(
            subdomains.reach ** 2 * L * N) < parameters.HARDLY_COUPLED ** 2)

    def set_up(self, least: float | None) -> None:
        """Make the coarse problem. `least` is passed on to `CoarseSystem`."""
        subdomains = self._subdomains
        L, N = (subdomains.coarse.matrices(subdomains.projected(values))
                for values in self._diagonals)
        self._coarse, self._diagonals = CoarseSystem(subdomains.K, subdomains.M, L, N, least), []

    def apply(self, load: Floats, result: Floats) -> None:
        system, subdomains = self._system, self._subdomains
        (f, h), (y, p) = (map(system.model.by_step, system.parts(values)[:2])
                          for values in (load, result))
        of_adjoint, first = subdomains.begin(f, True)
        of_state, second = subdomains.begin(h, False)
        state, adjoint = self._coarse.solve(first, second)
        subdomains.finish(of_state, state, y, False)
        subdomains.finish(of_adjoint, adjoint, p, True)
