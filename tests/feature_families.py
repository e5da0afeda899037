"""Well-posed problems with several kinds of control, sensors and constraints, drawn at random.

As in families.py, a family is written in units of one, and all that varies is in a Constant or a
Function. Each control and each constraint has a unit of its own. The constraints and the exact
state bounds are laid about a reference control that is strictly within its bounds, so they can be
met. A control may have α = 0 only where the observations or its bounds keep it finite.
"""

from dataclasses import dataclass, replace
from functools import partial

import families
import firedrake as fd
import numpy as np
from certificate import gathered, scatter
from families import Draw, Setting, Units
from feature_certificate import Equations, is_real, objections
from firedrake import dot, inner

FAMILIES = {}
family = partial(families.family, table=FAMILIES)
PATCH = 7


@dataclass
class Actuator:
    """A control, with what its family says of it in units of one."""

    symbol: fd.Function
    unit: float
    #: The size at which it moves the state by about one.
    strength: float
    #: Whether α may be zero.
    free: bool
    #: The most that its bounds may be, in units of `strength`, if it must have both.
    room: tuple | None


class FeatureSetting(Setting):
    """A Setting with a marked patch of cells, and any number of controls and constraints."""

    most_numbers = 40

    def __init__(self, draw):
        super().__init__(draw)
        self._unit_rng = np.random.default_rng([draw.seed, 3])
        self.mesh = fd.RelabeledMesh(self.mesh, [self.box(0.3)], [PATCH])
        self.cells = fd.FunctionSpace(self.mesh, "DG", 0)
        #: The controls; each constraint's G, its unit and whether it is linear; and the readings.
        self.actuators, self.constraints, self.readings = [], [], None

    def unit(self):
        return 10 ** (self.draw.decades * self._unit_rng.uniform(-0.5, 0.5))

    def box(self, radius, centre=None):
        """The indicator of the cells in a box, which by default lies anywhere."""
        if centre is None:
            centre = self.rng.uniform(radius, 1 - radius, self.draw.dimension)
        return self.function(self.cells, lambda x: abs(x - centre).max(axis=1) < radius)

    def unknowns(self, V):
        """The fields of the state, and the test functions."""
        unknowns = super().unknowns(V)
        return unknowns[:len(V)] + unknowns[len(V) + 1:]

    def actuator(self, kind, strength, *, vector=False, free=False, room=None):
        """A new control of the kind "DG", "CG" or "R", in units of one."""
        space = fd.VectorFunctionSpace if vector else fd.FunctionSpace
        symbol, unit = fd.Function(space(self.mesh, kind, int(kind == "CG"))), self.unit()
        self.actuators.append(Actuator(symbol, unit, strength, free, room))
        return symbol / self.number(unit)

    def patch(self, integrand, degree=2):
        return integrand / self._length ** self.draw.dimension * fd.dx(PATCH, degree=degree)

    def cost(self, weight, square):
        """Half of weight × square, in the objective's units."""
        return self.number(weight * self.units.objective / 2) * square

    def slope_along_wall(self, g):
        normal = fd.FacetNormal(self.mesh)
        slope = self.grad(g) - fd.outer(dot(self.grad(g), normal), normal)
        return inner(slope, slope)

    def constrain(self, G, linear=True):
        """G is of size one or less. If it is not linear it is convex, and gets an upper bound."""
        unit = self.unit()
        self.constraints.append((self.number(unit) * G, unit, linear))

    def points(self, points):
        return fd.FunctionSpace(fd.VertexOnlyMesh(self.mesh, self.units.length * points), "DG", 0)

    def sensors(self, count):
        """The mean misfit at some points. On a grid, the first lies on an edge or at a vertex."""
        points = self.rng.uniform(0.03, 0.97, (count, self.draw.dimension))
        points[0] = 0.5
        P = self.points(points)
        self.readings = fd.Function(P)
        miss = fd.interpolate(self.state, P) - self.readings
        return (self.cost(1 / (count * self.units.state[0] ** 2), miss ** 2)
                * fd.dx(domain=P.mesh()))

    def point_load(self, count, size):
        """A Cofunction of point sources, whose sum is `size`."""
        P = self.points(self.rng.uniform(0.1, 0.9, (count, self.draw.dimension)))
        sources = fd.Cofunction(P.dual()).assign(size * self.units.equation[0] / count)
        return fd.assemble(fd.interpolate(fd.TestFunction(self.V), sources))


@family("2D")
def heaters(s):
    """Four heaters have one power each. They share a budget, and a cap on their losses."""
    y, v = s.scalar()
    powers = [s.actuator("R", 2, free=True) for _ in range(4)]
    corners = np.array([[0.25, 0.25], [0.75, 0.25], [0.25, 0.75], [0.75, 0.75]])
    heat = sum(25 * P * s.box(0.1, corner + s.rng.uniform(-0.1, 0.1, 2))
               for P, corner in zip(powers, corners, strict=True))
    s.constrain(sum(powers) / 8)
    s.constrain(sum(P ** 2 for P in powers) / 16, linear=False)
    return (s.dx(s.diffusion(y, v) - heat * v)
            + s.ds(s.number(s.power(0, 1)) * y * v, "everywhere"), s.dx(s.misfit()))


@family("2D")
def source_from_sensors(s):
    """A source in a wind is seen by sensors alone."""
    y, v = s.scalar()
    viscosity, angle = s.power(-1.5, 0), s.rng.uniform(0, 2 * np.pi)
    u = s.actuator("DG", 2 + 20 * viscosity)
    wind = fd.as_vector([s.number(np.cos(angle)), s.number(np.sin(angle))])
    s.fix("on_boundary")
    return (s.dx(s.number(viscosity) * s.diffusion(y, v) + (dot(wind, s.grad(y)) - u) * v),
            s.sensors(s.either(1, 5, 30, 200)))


@family("2D")
def log_conductivity(s):
    """The conductivity is exp(m), and m pays for its gradient."""
    y, v = s.scalar()
    m = s.actuator("CG", 1, free=True, room=(2, 2))
    s.fix("on_boundary", (1, 2))
    return (s.dx(fd.exp(m) * s.diffusion(y, v) - 10 * v),
            s.sensors(s.either(10, 40, 100)) + s.dx(s.cost(s.power(-4, -1), s.diffusion(m, m))))


@family("2D", "3D")
def wall_and_patch(s):
    """Controls in a patch and on a wall, and the temperature beyond another wall."""
    y, v = s.scalar()
    u, g, outside = s.actuator("DG", 20), s.actuator("DG", 3), s.actuator("R", 1, free=True)
    s.fix(2)
    s.constrain(s.patch(u / 20) + s.ds(g / 3, 1))
    return (s.dx(s.diffusion(y, v)) - s.patch(u * v) - s.ds(g * v, 1)
            + s.ds(s.number(s.power(0, 1)) * (y - outside) * v, 4), s.dx(s.misfit()))


@family("2D")
def budgets(s):
    """A semilinear equation, with bounds on the state's mean in a box and on two of u's norms."""
    y, v = s.scalar()
    u = s.actuator("DG", 20)
    s.fix("on_boundary", (1, 2), 3)
    s.constrain(s.dx(s.box(0.25) * y))
    s.constrain(s.dx(u / 20))
    s.constrain(s.dx((u / 20) ** 2), linear=False)
    return (s.dx(s.diffusion(y, v) + (s.number(s.either(0, 1, 10)) * y ** 3 - u) * v, 4),
            s.dx(s.misfit()))


@family("DG0", "continuous", "3D")
def forces(s):
    """Forces in an elastic body, and one traction on a whole side."""
    y, v = s.unknowns(fd.VectorFunctionSpace(s.mesh, "CG", 1))
    smooth = s.variant == "continuous"
    u = s.actuator("CG" if smooth else "DG", 20, vector=True, free=smooth)
    traction = s.actuator("R", 1, vector=True, free=True)
    s.fix(1, (1, 3))
    J = s.dx(s.misfit())
    if smooth:
        J += s.dx(s.cost(s.power(-5, -2) / 400, s.diffusion(u, u) + inner(u, u)))
    elif s.variant == "DG0":
        s.constrain(s.dx(u[1] / 20))
    return (s.dx(2 * inner(fd.sym(s.grad(y)), s.grad(v))
                 + s.number(s.power(0, 1.5)) * s.div(y) * s.div(v) - inner(u, v))
            - s.ds(inner(traction, v), 2), J)


@family("2D", "3D")
def smooth_wall(s):
    """The temperature beyond two walls is continuous, and pays for its slope along them."""
    y, v = s.scalar()
    g = s.actuator("CG", 2, free=True)
    return (s.dx(s.diffusion(y, v) - s.number(s.either(0, 3)) * v) + s.ds(y * v, 2)
            + s.ds(s.number(s.power(0, 2)) * (y - g) * v, (1, 3)),
            s.dx(s.misfit()) + s.ds(s.cost(s.power(-5, -1), s.slope_along_wall(g)), (1, 3)))


@family("2D")
def point_sources(s):
    """Known point sources, two of unknown strength, and a continuous source in a patch."""
    y, v = s.scalar()
    m = s.actuator("CG", 20)
    s.fix("on_boundary", (1, 2), 3)
    s.constrain(s.dx(y ** 2), linear=False)
    F = s.dx(s.diffusion(y, v)) - s.patch(m * v) - s.point_load(3, s.rng.uniform(-2, 2))
    for count in 1, 2:
        s.actuator("R", 3, free=True)
        F -= s.actuators[-1].symbol * s.point_load(count, 1 / s.actuators[-1].unit)
    return F, s.dx(s.misfit()) + s.sensors(s.either(3, 20))


@family("2D")
def coefficients(s):
    """A patch's conductivity and a rate of decay are numbers to be found, beside a wall's flux."""
    y, v = s.scalar()
    k, rate = (s.actuator("R", strength, free=True, room=room)
               for strength, room in ((1, (2, 2)), (5, (0.2, 4))))
    g = s.actuator("DG", 3)
    s.fix(2, (2, 3))
    return (s.dx(s.diffusion(y, v) + ((1 + rate) * y - 5) * v)
            + s.patch((fd.exp(k) - 1) * s.diffusion(y, v)) - s.ds(g * v, 1), s.dx(s.misfit()))


@family("2D")
def insulated(s):
    """A wall's flux and a heater must balance a source. The state's level is free, but bounded."""
    y, v = s.scalar()
    g, power = s.actuator("DG", 3), s.actuator("R", 10, free=True)
    source = s.function(s.cells, s.wave())
    s.constrain(s.ds(y, 2))

    def balance(excess):
        scatter(gathered(source) + excess / s.units.equation[0], source)

    s.balance = balance
    return (s.dx(s.diffusion(y, v) - source * v) - s.patch(power * v) - s.ds(g * v, 1),
            s.dx(s.misfit()))


@family("product", "exponential")
def pointwise_terms(s):
    """A DG0 control stands in J. Either J is convex and holds u y, or u is a rate's logarithm."""
    y, v = s.scalar()
    s.fix("on_boundary", (1, 2), 3)
    if s.variant == "product":
        u = s.actuator("DG", 20)
        return (s.dx(s.diffusion(y, v) - u * v),
                s.dx(s.misfit() + s.cost(s.power(-3, 0), u * y / 20)
                     + s.cost(s.power(-4, -1), (u / 20) ** 4)))
    u = s.actuator("DG", 1, room=(2, 2))
    return (s.dx(s.diffusion(y, v) + (5 * fd.exp(u) * y - 15) * v),
            s.dx(s.misfit() + s.cost(s.power(-3, -1), (u - y) ** 2)))


@family("Stokes")
def suction(s):
    """A penalty ties the velocity of a channel's wall to a continuous control."""
    Z = fd.VectorFunctionSpace(s.mesh, "CG", 2) * fd.FunctionSpace(s.mesh, "CG", 1)
    w, pressure, v, q = s.unknowns(Z)
    g = s.actuator("CG", 1, vector=True, free=True)
    inflow = s.function(Z[0].collapse(), lambda x: np.outer(4 * x[:, 1] * (1 - x[:, 1]),
                                                            [s.units.state[0], 0]))
    s.keywords["bcs"] = [fd.DirichletBC(Z.sub(0), inflow, 1), fd.DirichletBC(Z.sub(0), 0, 4)]
    return (s.dx(s.diffusion(w, v) - pressure * s.div(v) - s.div(w) * q)
            + s.ds(s.number(s.power(2, 3.5)) * inner(w - g, v), 3, 4),
            s.dx(s.misfit(), 4) + s.ds(s.cost(s.power(-4, -1), s.slope_along_wall(g)), 3))


@dataclass(frozen=True)
class FeatureDraw(Draw):
    """`alpha` and `sparsity` are typical values, about which each control's own are drawn.

    `control_bounds` is "none", "both", or "mixed" for a kind of its own for each control.
    """

    groups: bool = False
    #: Over how many decades the units of the controls and the constraints are spread.
    decades: float = 0

    step_limit = 60

    def pose(self):
        return self.posed()[0]

    def certifiable(self):
        problem, control_units = self.posed()
        units = self.units.state[:len(problem["state"].subfunctions)]
        return problem, lambda solution: objections(problem, solution, units, control_units)

    def posed(self):
        """The keywords of VariationalControlProblem, and the typical size of each control."""
        s = FeatureSetting(self)
        F, J = FAMILIES[self.family][0](s)
        symbols = [actuator.symbol for actuator in s.actuators]
        problem = dict(F=F, J=J, state=s.state, control=symbols, **s.keywords)
        equations = Equations(**problem, constraints=s.constraints)
        first_guess = gathered(s.state)

        bounds, reference = zip(*(self._bounds_and_reference(s, *pair) for pair
                                  in zip(s.actuators, equations.controls, strict=True)),
                                strict=True)
        if s.balance:
            s.balance(equations.residual(first_guess, reference).sum())
        feasible = equations.state(first_guess, reference)[0]
        self._set_target(s, feasible if self.reachable else None)
        if s.readings is not None:
            s.readings.interpolate(s.target)

        problem["control_bounds"] = {symbol: pair for symbol, pair
                                     in zip(symbols, bounds, strict=True) if pair != (None, None)}
        problem |= self._costs(s, equations, first_guess)
        if len(symbols) == 1 and s.either(False, True):
            problem["control"] = symbols[0]
            for keyword, missing in dict(alpha=0, beta=0, control_target=0,
                                         control_bounds=(None, None)).items():
                problem[keyword] = problem[keyword].get(symbols[0], missing)
        if self.groups:
            problem["sparsity"] = "groups"
        if s.constraints:
            problem["constraints"] = [
                self._constraint(s, *constraint, value) for constraint, value
                in zip(s.constraints, equations.values(feasible, reference)[1:], strict=True)]
        if self.state_bounds != "none":
            problem["state_bounds"] = self._state_bounds(s, None if self.gamma else feasible)
            problem["gamma"] = (self.gamma * self.units.state[0] ** 2
                                * self.units.length ** self.dimension / self.units.objective)
        return problem, [actuator.unit * actuator.strength for actuator in s.actuators]

    def _bounds_and_reference(self, s, actuator, control):
        """A control's bounds, and values strictly within them."""
        size, components = actuator.unit * actuator.strength, control.shape[1]
        kind = s.either("none", "upper", "lower", "both", "both", "positive", "above zero")
        if actuator.room or self.control_bounds != "mixed":
            kind = "both" if actuator.room else self.control_bounds
        # The components of a vector may have bounds of their own.
        count = s.either(1, components)
        below, above = (size * np.minimum(10 ** s.rng.uniform(-0.5, 0.7, count), most)
                        for most in actuator.room or (np.inf, np.inf))
        lower = {"positive": 0 * below, "above zero": 0.1 * above}.get(kind, -below)
        x = np.zeros((1, self.dimension)) if is_real(actuator.symbol) else control.places
        values = size * s.power(-0.7, 0) * s.wave(components)(x / self.units.length)
        margin = 0.05 * (above - lower)

        def spelt(bound):
            return bound.item() if count == 1 else tuple(bound.tolist())

        return ((None if kind in ("none", "upper") else spelt(lower),
                 spelt(above) if kind in ("upper", "both", "above zero") else None),
                values.clip(lower + margin, above - margin))

    def _costs(self, s, equations, first_guess):
        """The dicts of α, β and the controls' targets, which leave out what is zero."""
        idle = [np.zeros(control.shape) for control in equations.controls]
        y, factors = equations.state(first_guess, idle)
        adjoint = factors.solve(equations.state_slopes(y, idle)[0], transposed=True)
        costs = {"alpha": {}, "beta": {}, "control_target": {}}
        for actuator, control, gradient in zip(s.actuators, equations.controls,
                                               equations.equation_slopes(y, idle, adjoint),
                                               strict=True):
            size = actuator.unit * actuator.strength
            values = {
                "alpha": (self.alpha * s.power(-1, 1) * s.either(1, not actuator.free)
                          * self.units.objective / (control.weights.sum() * size ** 2)),
                # The control vanishes once β is about the largest gradient at zero.
                "beta": self.sparsity * s.either(0, 0.3, 1, 1) * abs(gradient).max(),
                "control_target": size * s.either(0, 0, 0, 0.2)}
            for keyword, value in values.items():
                if value:
                    costs[keyword][actuator.symbol] = float(value)
        return costs

    def _constraint(self, s, G, unit, linear, value):
        """Bounds about the value that G has at the reference."""
        below, above = (unit * s.power(-3, -0.7) for _ in range(2))
        kind = s.either("upper", "lower", "both", "equal") if linear else "upper"
        if kind == "equal":
            return G, float(value), float(value)
        return (G, None if kind == "upper" else float(value - below),
                None if kind == "lower" else float(value + above))


def draw(seed):
    rng = np.random.default_rng([seed, 4])

    def either(*choices):
        return choices[rng.integers(len(choices))]

    name = list(FAMILIES)[seed % len(FAMILIES)]
    variants = FAMILIES[name][1]
    variant = variants[seed // len(FAMILIES) % len(variants)]
    scalar = name not in ("forces", "suction")

    mesh = either("Delaunay", "Delaunay", "graded", "jittered", "grid")
    n, subdomain_size = rng.integers(14, 29), either(4, 4, 6, 6, 8, None)
    if variant == "3D":
        mesh, n, subdomain_size = "jittered", either(6, 7, 8), either(3, 4)
    elif name == "suction":
        n, subdomain_size = rng.integers(8, 14), either(3, 4, 5)

    state_bounds = either("upper", "upper", "lower", "both")
    gamma = either(0, 10 ** rng.uniform(-5, -1))
    if not scalar or rng.random() > 0.3:
        state_bounds = "none"

    decades = either(0, 12, 12, 12)
    units = Units.drawn(rng, decades, decades / 2)
    if scalar and rng.random() < 0.25:
        units = replace(units, offset=10 ** rng.uniform(1, 3))
    return FeatureDraw(
        seed, name, variant, mesh, int(n), alpha=10 ** rng.uniform(-5, 0),
        sparsity=either(0, 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(-1.5, 0.1)),
        control_bounds=either("none", "both", "mixed", "mixed"), state_bounds=state_bounds,
        gamma=gamma, reachable=rng.random() < 0.3, units=units, subdomain_size=subdomain_size,
        start=either(*["cold"] * 9, "alpha", "data", "mesh"),
        groups=not scalar and rng.random() < 0.7, decades=decades)
