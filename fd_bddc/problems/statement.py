"""What a solver knows of a control problem."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import ufl

from fd_bddc._firedrake import Expression, Mesh, Space
from fd_bddc.common.arrays import Floats, Indices, Values
from fd_bddc.problems.conditions import Conditions
from fd_bddc.problems.controls import Controls, Symbols
from fd_bddc.problems.datum import Datum
from fd_bddc.problems.given import Load
from fd_bddc.problems.laws import ControlLaw, StateLaw
from fd_bddc.problems.terms import Term
from fd_bddc.problems.verification import Verifier


@dataclass(frozen=True)
class Tracking:
    """The data of the paper's problem, which need no assembly after they have been read.

    Its misfit is ½‖y − `target`‖² with the lumped mass, and its equation is Ay − Bu = `load`.
    """

    target: Values
    load: Values
    kappa: float
    """The harmonic mean over the cells."""
    sigma: float
    """The mean over the cells. It is zero only if σ is zero everywhere."""


@dataclass(frozen=True)
class Data:
    """A problem's numbers at one moment, on the rank's own unknowns of the state or the control."""

    control_law: ControlLaw
    state_law: StateLaw
    fixed: Indices
    """The unknowns with a Dirichlet condition."""
    fixed_values: Floats
    tracking: Tracking | None = None
    first_state: Values = 0.0
    first_control: Floats | None = None
    """The user's first guesses for a nonlinear problem."""
    load: Values = 0.0
    """The terms of F that have no integrand and hold no control, such as Cofunctions."""
    offsets: Values = 0.0
    """For each multiplier of a constraint, the bound b in its term λ (G − b)."""


@dataclass(frozen=True)
class Arguments:
    """The user's own forms and data, in nested lists. pyadjoint's tape follows what they hold."""

    mesh: Mesh
    of_equation: object
    """All on which the state depends, once the controls are given."""
    others: object
    placeholders: tuple[fd.Function, ...] = ()
    """The Functions in them that are no data. They stand for an unknown, or for the time."""


@dataclass(frozen=True)
class Statement:
    """Minimise J(y, u) + the costs of the two laws, where F(y, u; v) = 0 for all v.

    `state` and `symbols` stand in the forms, and their values mean nothing. If the `Data` have
    `tracking`, the forms lack the target and the load, which are there.

    The forms can be differentiated and added: to each other, to integrals over a plain dx, and to
    a DG0 control's ``integral``. The sum means the sum of its parts. See `normal_form`.
    """

    V: Space
    controls: Controls
    conditions: Conditions
    state: fd.Function
    symbols: Symbols
    objective: ufl.Form
    """The integrals of J over the mesh."""
    equation: ufl.Form
    """The integrals of F over the mesh."""
    read: Callable[[], Data]
    """Evaluates and checks the data as they are now. Collective."""
    inputs: Arguments
    uniform_alpha: bool
    uniform_gamma: bool | None
    """Whether γ is one number, or None if there is no γ and so no state bound."""
    target: Datum | None = None
    """y_d, if the `Data` have `tracking`."""
    has_groups: bool = False
    """Whether the control's law is a `GroupLaw`."""
    constraints: tuple[ufl.Form, ...] = ()
    """For each constraint, the integrals of its G."""
    owners: tuple[int, ...] = ()
    """For each multiplier, the index of its constraint."""
    bounds: tuple[Datum, ...] = ()
    """For each multiplier, the bound whose value is its entry of the `offsets`."""
    loads: tuple[Load, ...] = ()
    """All terms of F that are not in `equation` or at points, each with its weight."""
    numbers: Expression = ufl.zero()
    """Σ λG over the constraints that hold only ``Real`` controls."""
    terms: tuple[Term, ...] = ()
    """What J, F and the constraints hold beside integrals over the mesh and the `load`."""
    nullspace: tuple[Floats, ...] = ()
    """States that solve the homogeneous equation, and its adjoint."""
    verify: Verifier | None = None
    """Compares an answer with the user's own forms, if there are any, and returns the user's J."""

    @property
    def tracks(self) -> bool:
        """Whether it is the paper's problem, whose `Data` have `tracking`."""
        return self.target is not None
