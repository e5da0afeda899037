"""Well-posed control problems in UFL, drawn at random from twelve families.

A family is written in units of one on the unit square or cube, and `Setting` carries it into the
units that were drawn. All that varies is in a Constant or a Function, so each variant of a family
is compiled once. A seed gives the same problem on any number of ranks.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations

import firedrake as fd
import numpy as np
from certificate import Equations, gathered, objections, scatter
from firedrake import dot, inner
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay

FAMILIES = {}


@dataclass(frozen=True)
class Units:
    """What counts as one. `state` and `equation` have an entry for each of up to two fields."""

    length: float = 1.0
    state: tuple = (1.0, 1.0)
    control: float = 1.0
    equation: tuple = (1.0, 1.0)
    objective: float = 1.0
    #: Where zero lies on the scale of a scalar state, in its units, as 0 °C lies at 273 K.
    offset: float = 0.0

    @classmethod
    def drawn(cls, rng, decades, length_decades):
        powers = (10 ** (decades * rng.uniform(-0.5, 0.5, 6))).tolist()
        return cls(10 ** (length_decades * rng.uniform(-0.5, 0.5)), tuple(powers[:2]), powers[2],
                   tuple(powers[3:5]), powers[5])


@cache
def triangulation(kind, n, dimension):
    """The points and cells of the unit square or cube, with n cells along a side."""
    shape = (n + 1,) * dimension
    x = np.indices(shape).reshape(dimension, -1).T / n
    jitter = {"grid": 0, "jittered": 0.4 / dimension, "Delaunay": 0.35, "graded": 0.35}[kind]
    x += (x > 0) * (x < 1) * np.random.default_rng(n).uniform(-jitter, jitter, x.shape) / n
    if kind == "graded":
        x = x * (0.4 + 0.6 * x)
    if kind in ("Delaunay", "graded"):
        return x, Delaunay(x).simplices
    corners = np.arange(len(x)).reshape(shape)[(slice(n),) * dimension].reshape(-1, 1)
    return x, np.vstack([corners + np.cumsum([0, *path])
                         for path in permutations((n + 1) ** np.arange(dimension))])


def box_mesh(kind, n, dimension, length):
    """Its sides are marked as those of Firedrake's own square and cube."""
    x, cells = triangulation(kind, n, dimension)
    plex = plex_from_cell_list(dimension, cells, length * x, fd.COMM_WORLD)
    plex.createLabel("Face Sets")
    first, last = plex.getDepthStratum(0)
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            points = plex.getTransitiveClosure(facet)[0]
            centre = x[points[(points >= first) & (points < last)] - first].mean(axis=0)
            side = np.column_stack([centre, 1 - centre]).argmin()
            plex.setLabelValue("Face Sets", facet, side + 1)
    return fd.Mesh(plex)


class UnitBox:
    """A mesh of a box in the draw's units, with the calculus of the unit box on it."""

    #: How many calls of `number` there is room for.
    most_numbers = 24

    def __init__(self, draw, mesh):
        self.draw, self.units, self.mesh = draw, draw.units, mesh
        self.rng = np.random.default_rng([draw.seed, 1])
        self._constant, self._numbers = fd.Constant(np.zeros(self.most_numbers)), []
        self._length = self.number(self.units.length)

    def number(self, value):
        """An entry of one Constant. UFL sorts separate Constants by their values, and so would
        give one form many signatures."""
        self._numbers.append(value)
        self._constant.assign(np.pad(self._numbers, (0, self.most_numbers - len(self._numbers))))
        return self._constant[len(self._numbers) - 1]

    def either(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def grad(self, f):
        return self._length * fd.grad(f)

    def div(self, f):
        return self._length * fd.div(f)

    def diffusion(self, y, v):
        return inner(self.grad(y), self.grad(v))

    def dx(self, integrand, degree=2):
        return integrand / self._length ** self.draw.dimension * fd.dx(self.mesh, degree=degree)

    def ds(self, integrand, sides, degree=2):
        return integrand / self._length ** (self.draw.dimension - 1) * fd.ds(sides, degree=degree)


class Setting(UnitBox):
    """A mesh with a state and a control, and the means to write a family in units of one.

    `y`, `u`, `grad`, `dx` and `ds` are those of the unit problem, as expressions in the real ones.
    """

    def __init__(self, draw):
        super().__init__(draw, box_mesh(draw.mesh, draw.n, draw.dimension, draw.units.length))
        self.variant = draw.variant
        self.cells = fd.FunctionSpace(self.mesh, "DG", 0)
        self.keywords = {"bcs": []}
        #: The size of a control that moves the state by one, and the value that it is drawn about.
        self.strength, self.middle = 20, 0
        #: The most that the bounds may be, in units of `strength`.
        self.room = 10, 10
        #: Called with the `Equations` and a control within the bounds, which it makes feasible.
        self.balance = None

    def power(self, lowest, highest):
        return 10 ** self.rng.uniform(lowest, highest)

    def wave(self, components=1):
        """A smooth random function of points, with values of about one."""
        numbers = self.rng.uniform(-7, 7, (3, self.draw.dimension, components))
        phases = self.rng.uniform(0, 2 * np.pi, (3, 1, components))
        return lambda x: np.tensordot([0.7, 0.4, 0.2], np.sin(x @ numbers + phases), 1)

    def function(self, V, formula):
        """The Function whose nodal values are `formula` of the nodes' places in the unit box."""
        element = V.ufl_element()
        places = fd.Function(fd.VectorFunctionSpace(self.mesh, element.family(), element.degree()))
        x = places.interpolate(self.mesh.coordinates).dat.data_ro / self.units.length
        function = fd.Function(V)
        function.dat.data_wo[:] = np.reshape(formula(x.round(12)), function.dat.data_ro.shape)
        return function

    def unknowns(self, V, vector_control=False):
        """Makes the state and the control, and returns them and the test functions."""
        units = self.units
        self.V, self.state, self.target = V, fd.Function(V), fd.Function(V)
        self.control = fd.Function(fd.VectorFunctionSpace(self.mesh, "DG", 0) if vector_control
                                   else self.cells)
        self.zero = units.offset * units.state[0]
        self.state.assign(self.zero)
        fields, targets, tests = ([fd.split(f) if len(V) > 1 else [f]
                                   for f in (self.state, self.target, fd.TestFunction(V))])
        sizes = [self.number(size) for size in units.state[:len(V)]]
        self.misses = [(y - target) / size
                       for y, target, size in zip(fields, targets, sizes, strict=True)]
        if not self.state.ufl_shape:
            fields = [self.state - self.number(self.zero)]
        return (*(y / size for y, size in zip(fields, sizes, strict=True)),
                self.control / self.number(units.control),
                *(self.number(size) * v for v, size in zip(tests, units.equation, strict=False)))

    def scalar(self):
        return self.unknowns(fd.FunctionSpace(self.mesh, "CG", 1))

    def fix(self, *choices):
        """Holds a state of one field at its zero, on one of these choices of sides."""
        self.keywords["bcs"] = [fd.DirichletBC(self.V, fd.Function(self.V).assign(self.zero),
                                               self.either(*choices))]

    def misfit(self, field=0):
        """Half the square of a field's distance from its target, in the objective's units."""
        miss = self.misses[field]
        return self.number(self.units.objective / 2) * inner(miss, miss)


def family(*variants, table=FAMILIES):
    def register(function):
        table[function.__name__] = function, variants
        return function

    return register


@family("wind")
def convection(s):
    """A whirl and a steady wind, at a Péclet number of up to 100."""
    y, u, v = s.scalar()
    viscosity, whirl, angle = s.power(-2, 0), s.either(0, 0.5, 1), s.rng.uniform(0, 2 * np.pi)

    def velocity(x):
        sin, cos = np.sin(np.pi * x.T), np.cos(np.pi * x.T)
        return (whirl * np.column_stack([sin[0] * cos[1], -cos[0] * sin[1]])
                + (1 - whirl) * np.array([np.cos(angle), np.sin(angle)]))

    wind = s.function(fd.VectorFunctionSpace(s.mesh, "CG", 1), velocity)
    s.fix("on_boundary")
    s.strength = 2 + 20 * viscosity
    return (s.dx(s.number(viscosity) * s.diffusion(y, v) + (dot(wind, s.grad(y)) - u) * v),
            s.dx(s.misfit()))


@family("cubic", "exponential")
def semilinear(s):
    y, u, v = s.scalar()
    rate = s.power(0, 2)
    reaction = y ** 3 if s.variant == "cubic" else (fd.exp(2 * y) - 1) / 4
    s.fix("on_boundary", (1, 2), 3)
    s.strength = 20 + rate
    return s.dx(s.diffusion(y, v) + (s.number(rate) * reaction - u) * v, 4), s.dx(s.misfit())


@family("of the state", "of its gradient")
def quasilinear(s):
    """A conductivity that grows with the state, or with its gradient."""
    y, u, v = s.scalar()
    growth = s.power(-1, 1)
    conductivity = (1 + s.number(growth) * y ** 2 if s.variant == "of the state"
                    else fd.sqrt(1 + s.number(growth) * s.diffusion(y, y)))
    s.fix("on_boundary", (1, 2), 3)
    s.strength = 20 * (1 + growth / 3)
    return s.dx(conductivity * s.diffusion(y, v) - u * v), s.dx(s.misfit())


@family("two species")
def reaction_system(s):
    """The control feeds one species, which turns into the observed one, and perhaps back."""
    V = fd.FunctionSpace(s.mesh, "CG", 1)
    a, b, u, v, w = s.unknowns(V * V)
    cubic, back, mobility = map(s.number, (s.power(-1, 1), s.either(0, 1, 10), s.power(-2, 0)))
    return (s.dx(s.diffusion(a, v) + (a + cubic * a ** 3 + back * (a - b) - u) * v
                 + mobility * s.diffusion(b, w) + (b - a) * w, 4), s.dx(s.misfit(1)))


@family("Robin", "Nitsche")
def boundary(s):
    """The control is the temperature beyond a wall, or that of the whole boundary."""
    y, u, v = s.scalar()
    F = s.dx(s.diffusion(y, v) - s.number(s.either(0, 5)) * v)
    if s.variant == "Robin":
        transfer, wall = s.power(0, 2), s.either(0, 1)
        s.strength = 3 + 3 / transfer
        return (F + s.ds(s.number(transfer) * (y - u) * v, 1) + s.ds(y * v, (2, 3, 4)),
                s.dx(s.number(1 - wall) * s.misfit()) + s.ds(s.number(wall) * s.misfit(), 2))
    normal, s.strength = fd.FacetNormal(s.mesh), 1
    penalty = s.number(10 * s.units.length) * fd.FacetArea(s.mesh) / fd.CellVolume(s.mesh)
    return (F + s.ds((penalty * v - dot(s.grad(v), normal)) * (y - u) - dot(s.grad(y), normal) * v,
                     "everywhere"), s.dx(s.misfit()))


@family("2D", "2D", "3D")
def partial_observation(s):
    """The state is seen in a box or in a few spots. The control may act in one half only."""
    y, u, v = s.scalar()
    count, radius = s.either((1, 0.3), (1, 0.15), (5, 0.08))
    spots = s.rng.uniform(0.2, 0.8, (count, 1, s.draw.dimension))
    seen = s.function(s.cells, lambda x: (abs(x - spots).max(axis=2) < radius).any(axis=0))
    edge = s.either(0.47, 1, 1)
    acts = s.function(s.cells, lambda x: x[:, 0] < edge)
    s.fix("on_boundary", (1, 2), 3)
    return s.dx(s.diffusion(y, v) - acts * u * v), s.dx(seen * s.misfit())


@family("insulated")
def pure_neumann(s):
    """The control must balance the source, and the objective alone sets the state's level."""
    y, u, v = s.scalar()
    source = s.function(s.cells, s.wave())

    def balance(equations, control):
        values = 3 * gathered(source)
        scatter(values - np.average(values + control, weights=equations.areas), source)

    s.balance = balance
    return s.dx(s.diffusion(y, v) - (source + u) * v), s.dx(s.misfit())


@family("2D", "2D", "3D")
def elasticity(s):
    y, u, v = s.unknowns(fd.VectorFunctionSpace(s.mesh, "CG", 1), vector_control=True)
    lame = s.number(max(s.power(0, 2), s.draw.least_lame))
    s.fix(1, (1, 2), "on_boundary")
    s.strength = 40
    return (s.dx(2 * inner(fd.sym(s.grad(y)), s.grad(v)) + lame * s.div(y) * s.div(v)
                 - inner(u, v)), s.dx(s.misfit()))


def _fluid(s, viscosity):
    """Taylor–Hood elements: the velocity, the control, a test velocity, and the cells' terms."""
    Z = fd.VectorFunctionSpace(s.mesh, "CG", 2) * fd.FunctionSpace(s.mesh, "CG", 1)
    w, pressure, u, v, q = s.unknowns(Z, vector_control=True)
    terms = s.number(viscosity) * s.diffusion(w, v) - pressure * s.div(v) - s.div(w) * q
    if s.variant == "Navier-Stokes":
        terms += inner(dot(s.grad(w), w), v)
        s.room = 1.5, 1.5  # Stronger controls could leave the flow with no steady state.
    return w, u, v, terms


@family("Stokes", "Navier-Stokes")
def flow(s):
    """Forces steer the flow in a driven cavity, at a Reynolds number of 10 to 100."""
    viscosity = s.power(-2, -1)
    _, u, v, terms = _fluid(s, viscosity)
    lid = s.function(s.V[0].collapse(), lambda x: np.outer(
        16 * x[:, 0] ** 2 * (1 - x[:, 0]) ** 2 * (x[:, 1] == 1), [s.units.state[0], 0]))
    s.keywords["bcs"] = [fd.DirichletBC(s.V.sub(0), lid, "on_boundary")]
    s.keywords["nullspace"] = fd.MixedVectorSpaceBasis(
        s.V, [s.V.sub(0), fd.VectorSpaceBasis(constant=True, comm=s.mesh.comm)])
    s.strength = 50 * viscosity
    return s.dx(terms - inner(u, v), 4), s.dx(s.misfit(), 4)


@family("Stokes", "Navier-Stokes")
def inflow(s):
    """A penalty ties a channel's inflow to the control, at a Reynolds number of 3 to 30."""
    w, u, v, terms = _fluid(s, s.power(-1.5, -0.5))
    s.keywords["bcs"] = [fd.DirichletBC(s.V.sub(0), 0, (3, 4))]
    s.strength = 1
    return (s.dx(terms, 4) + s.ds(s.number(s.power(2, 4)) * inner(w - u, v), 1, 4),
            s.dx(s.misfit(), 4))


@family("reaction", "conductivity")
def coefficient(s):
    """The control multiplies the state, and its lower bound keeps the equation elliptic."""
    y, u, v = s.scalar()
    if s.variant == "reaction":
        s.fix("on_boundary", (1, 2), 3)
        s.room = 0.04, 10
        return s.dx(s.diffusion(y, v) + ((1 + u) * y - 10) * v), s.dx(s.misfit())
    s.fix("on_boundary", (1, 2))
    s.strength, s.middle, s.room = 1, s.either(0, 1), (0.8, 10)
    return s.dx((s.number(1 - s.middle) + u) * s.diffusion(y, v) - 10 * v), s.dx(s.misfit())


@family("linear", "semilinear")
def exact_bounds(s):
    """`Draw.pose` lays the bounds about the state of a control that is strictly within its own."""
    y, u, v = s.scalar()
    reaction = s.number(s.power(0, 1.5)) * (y if s.variant == "linear" else y ** 3)
    s.fix("on_boundary", (1, 2), 3)
    return s.dx(s.diffusion(y, v) + (reaction - u) * v, 4), s.dx(s.misfit())


@dataclass(frozen=True)
class Draw:
    """What was drawn, in units of one. The seed decides the rest, such as the coefficients."""

    seed: int
    family: str
    variant: str
    mesh: str
    n: int
    alpha: float
    #: β over the β at which the control vanishes.
    sparsity: float
    #: "none", "upper", "lower", "both" or "positive".
    control_bounds: str
    #: "none", "upper", "lower" or "both".
    state_bounds: str
    gamma: float
    reachable: bool
    units: Units
    subdomain_size: int | None
    #: "cold", or what differs in the problem whose solution is the guess: "alpha", "data", "mesh".
    start: str
    #: How much of another function is added to the target.
    disturbance: float = 0
    least_lame: float = 0

    #: A solve that takes more steps is wrong.
    step_limit = np.inf

    @property
    def dimension(self):
        return 3 if self.variant == "3D" else 2

    @property
    def solver_parameters(self):
        return {"fd_bddc_subdomain_size": self.subdomain_size} if self.subdomain_size else {}

    def earlier(self):
        """The draw whose solution is the guess for this one, or None."""
        rng = np.random.default_rng([self.seed, 2])
        changes = {"alpha": {"alpha": self.alpha * rng.choice([0.1, 2, 10, 10, 100, 1000])},
                   "data": {"disturbance": 10 ** rng.uniform(-3, 0)},
                   "mesh": {"n": round(self.n * rng.choice([0.5, 0.7, 1.2]))}}
        return None if self.start == "cold" else replace(self, start="cold", **changes[self.start])

    def certifiable(self):
        """The problem, and a function that lists what is wrong with a solution of it."""
        problem = self.pose()
        units = self.units.state[:len(problem["state"].subfunctions)]
        return problem, lambda solution: objections(problem, solution, units)

    def pose(self):
        """The keywords of VariationalControlProblem."""
        s, units = Setting(self), self.units
        F, J = FAMILIES[self.family][0](s)
        problem = dict(F=F, J=J, state=s.state, control=s.control, **s.keywords)
        equations = Equations(**problem)
        first_guess = gathered(s.state)

        def state_of(control):
            return equations.state(first_guess, units.control * control)

        below, above = (s.strength * min(s.power(-0.5, 1), most) for most in s.room)
        below *= self.control_bounds != "positive"
        lower, upper = s.middle - below, s.middle + above
        problem["control_bounds"] = (
            None if self.control_bounds in ("none", "upper") else units.control * lower,
            units.control * upper if self.control_bounds in ("upper", "both") else None)
        problem["control_target"] = units.control * (
            s.middle + s.either(0, 0, 0, 0.2 * s.strength))
        shape = s.wave(s.control.function_space().block_size)(equations.centres / units.length)
        inside = np.clip(s.middle + s.strength * shape.ravel(), lower + 0.05 * (upper - lower),
                         upper - 0.05 * (upper - lower))
        if s.balance:
            s.balance(equations, inside)
        self._set_target(s, state_of(inside)[0] if self.reachable else None)

        # The control vanishes once β is the largest gradient at zero.
        y, factors = state_of(np.full(len(inside), s.middle))
        gradient = equations.descent(y, factors.solve(equations.slope(y), transposed=True))
        cost = units.objective / units.length ** (self.dimension - equations.on_boundary)
        problem["alpha"] = self.alpha * cost / units.control ** 2
        problem["beta"] = cost / units.control * _rounded(
            self.sparsity * abs(gradient).max() * units.control / cost)
        if self.state_bounds != "none":
            feasible = None if self.gamma else state_of(s.middle + 0.05 * (inside - s.middle))[0]
            problem["state_bounds"] = self._state_bounds(s, feasible)
            problem["gamma"] = (self.gamma * units.state[0] ** 2 * units.length ** self.dimension
                                / units.objective)
        return problem

    def _set_target(self, s, reachable):
        """The given state, or else waves, which ignore the boundary conditions and may jump."""
        if reachable is not None:
            scatter(reachable, s.target)
        for field, unit in zip(s.target.subfunctions, self.units.state, strict=False):
            V = field.function_space().collapse()
            wave, other = (s.function(V, s.wave(V.block_size)).dat.data_ro for _ in range(2))
            if s.either(False, False, True):
                wave = 0.5 * wave + 0.5 * np.sign(wave)
            if reachable is None:
                field.dat.data_wo[:] = s.zero + unit * wave
            field.dat.data[:] += unit * self.disturbance * other

    def _state_bounds(self, s, feasible):
        """Exact bounds enclose the state `feasible`. Penalised ones cut off some of the target."""
        unit, target = self.units.state[0], gathered(s.target)
        if feasible is None:
            ends = [s.zero + unit * _rounded((end - s.zero) / unit)
                    for end in (target.min(), target.max())]
            bounds = np.interp([s.rng.uniform(0.1, 0.4), s.rng.uniform(0.6, 0.9)], [0, 1], ends)
        else:
            reach = max(abs(target - s.zero).max() / unit, 0.1)
            below, above = (unit * _rounded(reach * s.power(-1.3, -0.3)) for _ in range(2))
            bounds = s.either(
                (feasible.min() - below, feasible.max() + above),
                (scatter(feasible - below, fd.Function(s.V)),
                 scatter(feasible + above, fd.Function(s.V))))
        return (None if self.state_bounds == "upper" else bounds[0],
                None if self.state_bounds == "lower" else bounds[1])


def _rounded(value):
    """Three digits, which do not depend on the units or on the number of ranks."""
    return float(f"{value:.2e}")


def draw(seed):
    rng = np.random.default_rng(seed)

    def either(*choices):
        return choices[rng.integers(len(choices))]

    name = list(FAMILIES)[seed % len(FAMILIES)]
    variants = FAMILIES[name][1]
    variant = variants[seed // len(FAMILIES) % len(variants)]
    scalar = name not in ("reaction_system", "elasticity", "flow", "inflow")

    mesh, n = either("Delaunay", "Delaunay", "graded", "jittered", "grid"), 17 * 3 ** rng.random()
    subdomain_size = None if n > 32 or rng.random() < 0.1 else either(4, 6, 8)
    if variant == "3D":
        mesh, n, subdomain_size = "jittered", either(6, 7, 8, 9), either(3, 4)
    elif name in ("flow", "inflow"):
        n, subdomain_size = rng.integers(8, 17), either(3, 4, 5)

    control_bounds = either("none", "upper", "lower", "both", "both", "positive")
    if variant in ("Navier-Stokes", "conductivity"):
        control_bounds = "both"
    elif variant == "reaction":
        control_bounds = either("lower", "both", "positive")
    state_bounds, gamma = either("upper", "upper", "lower", "both"), 10 ** rng.uniform(-6, -1)
    if name == "exact_bounds":
        gamma = 0
    elif not scalar or rng.random() > 0.25:
        state_bounds = "none"

    units = either(Units(), *[Units.drawn(rng, decades=12, length_decades=6)] * 3)
    if scalar and rng.random() < 0.25:
        units = replace(units, offset=10 ** rng.uniform(1, 3))
    return Draw(seed, name, variant, mesh, int(n), alpha=10 ** rng.uniform(-10, 0),
                sparsity=either(0, 10 ** rng.uniform(-5, -1), 10 ** rng.uniform(-2, 0.1)),
                control_bounds=control_bounds, state_bounds=state_bounds, gamma=gamma,
                reachable=rng.random() < 0.35, units=units, subdomain_size=subdomain_size,
                start=either("cold", "cold", "cold", "cold", "alpha", "data", "mesh"))
