"""Well-posed control problems in time, drawn at random from twelve families.

As in families.py, each is written in units of one and carried into the units that were drawn, and
is compiled once. Any control may be static or change, and its data may move with the time.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import ufl
from families import UnitBox, box_mesh
from firedrake import Constant, Function, cos, dot, inner, sin
from time_certificate import Steps, objections
from ufl.algorithms import expand_derivatives

import fd_bddc

FAMILIES = {}


@dataclass(frozen=True)
class Units:
    """What counts as one. A scalar state is zero at `offset`, and the time at `start`."""

    length: float = 1.0
    time: float = 1.0
    state: tuple = (1.0, 1.0)
    control: float = 1.0
    equation: float = 1.0
    objective: float = 1.0
    offset: float = 0.0
    start: float = 0.0


#: From eight o'clock, kilowatts heat 10 cm of steel at 293 K for an hour. Its ρc is 4e6 J/(m³ K).
SI = Units(0.1, 3600.0, (80.0, 1e5), 2e3, 4e6 * 80 / 3600 * 0.1 ** 3, 80 ** 2 * 3.6, 293.0, 28800.0)


class Setting(UnitBox):
    """A mesh with a state, and the means to write a family in units of one.

    It gives the keywords for fd_bddc, or, if it is `plain`, with mere Functions for Dt and Series.
    """

    most_numbers = 48

    def __init__(self, draw, mesh, plain):
        super().__init__(draw, mesh)
        self._plain, self._series, self._span = plain, [], self.number(self.units.time)
        self.x, self._time = fd.SpatialCoordinate(mesh) / self._length, Constant(0)
        self.t = (self._time - self.number(self.units.start)) / self._span
        #: The same time, for data that are evaluated without a kernel.
        self.now = (self._time - self.units.start) / self.units.time
        self.keywords = {
            "time": self._time, "theta": draw.theta, "sparsity": draw.sparsity, "J": None,
            "times": self.units.start + self.units.time * np.linspace(0, 1, draw.steps + 1) ** (
                draw.grading), "control": [], "static": [], "bcs": [], "constraints": [],
            "alpha": {}, "beta": {}, "control_target": {}, "control_bounds": {}}
        #: For each control, a value within its bounds.
        self.references = []

    def power(self, lowest, highest):
        return self.number(10 ** self.rng.uniform(lowest, highest))

    def wave(self):
        """A pattern of size one that travels."""
        k = [self.number(self.rng.uniform(-5, 5)) for _ in range(len(self.x) + 2)]
        return sin(dot(fd.as_vector(k[2:]), self.x) + k[1] * self.t + k[0])

    def field(self, V, size=1):
        """A Function with a smooth pattern."""
        element, k = V.ufl_element(), self.rng.uniform(-4, 4, (len(self.x), V.block_size))
        places = Function(fd.VectorFunctionSpace(self.mesh, element.family(), element.degree()))
        x = places.interpolate(self.mesh.coordinates).dat.data_ro.reshape(-1, len(k))
        function = Function(V)
        function.dat.data_wo[:] = size * np.sin(x / self.units.length @ k + self.rng.uniform(
            0, 6)).reshape(function.dat.data_ro.shape)
        return function

    def series(self, V):
        """Measured data, whose times are not those of the steps."""
        times = self.units.start + self.units.time * np.array([0, 0.23, 0.61, 1])
        functions = [self.field(V) for _ in times]
        if not self._plain:
            return fd_bddc.Series(times, functions)
        self._series.append((Function(V), times, functions))
        return self._series[-1][0]

    def move_to(self, time):
        self._time.assign(time)
        for series, times, functions in self._series:
            series.dat.data_wo[:] = sum(np.interp(time, times, hat) * function.dat.data_ro
                                        for hat, function in zip(np.eye(4), functions, strict=True))

    def space(self, family="CG", degree=1, components=None):
        return (fd.VectorFunctionSpace(self.mesh, family, degree, dim=components) if components
                else fd.FunctionSpace(self.mesh, family, degree))

    def unknowns(self, V):
        """Makes the state, and returns its fields and the test functions."""
        self.V, self.state, self.rate = V, Function(V), Function(V)
        self.keywords["state"] = self.state
        self.zero = 0.0 if self.state.ufl_shape else self.units.offset
        first = self.state.subfunctions[0]
        first.dat.data_wo[:] = self.zero + self.field(first.function_space(), self.either(
            0, 0.3) * self.units.state[0]).dat.data_ro
        fields = fd.split(self.state) if self.state.ufl_shape else [
            self.state - self.number(self.zero)]
        fields, tests = (fields, fd.TestFunctions(V)) if len(V) > 1 else (
            [self.state if self.state.ufl_shape else fields[0]], [fd.TestFunction(V)])
        return (*(y / self.number(unit) for y, unit in zip(fields, self.units.state, strict=False)),
                *(self.number(self.units.equation) * v for v in tests))

    def Dt(self, f):
        return self._span * (expand_derivatives(ufl.derivative(f, self.state, self.rate))
                             if self._plain else fd_bddc.Dt(f))

    def control(self, V, on_boundary=False, positive=False, initial=False):
        """Makes a control with its data, and returns it in units of one."""
        draw, units, rng, data, u = self.draw, self.units, self.rng, self.keywords, Function(V)
        unit, zero = (units.state[0], self.zero) if initial else (units.control, 0.0)
        is_static = initial or rng.random() < 0.25
        is_grouped = draw.sparsity == "groups"
        weight = units.objective / (1 if V.ufl_element().family() == "Real" else units.length ** (
            len(self.x) - on_boundary)) / (1 if is_static else units.time)
        swell = 1 if is_static else self.either(1, 1, 1 + self.now)
        data["control"].append(u), data["static"].extend([u] * is_static)
        data["alpha"][u] = weight / unit ** 2 * draw.alpha * 10 ** rng.uniform(0, 1) * swell
        data["beta"][u] = weight / unit * draw.beta * (zero == 0) * (
            swell if not is_grouped else 1 if is_static else units.time ** 0.5)
        data["control_target"][u] = zero + unit * self.either(0, 0, 0.2) * swell
        most = rng.uniform(0.5, 3) * self.either(1, 1, 1.5 - self.now)
        bounds = self.either((0, most), (0.05, most)) if positive else self.either(
            (None, None), (-most, most), (0, most), (None, most), (0, None))
        data["control_bounds"][u] = [None if end is None else zero + unit * end for end in bounds]
        self.references.append(zero + 0.15 * unit)
        if initial:
            data["initial"] = u
        return (u - self.number(zero) if initial else u) / self.number(unit)

    def constrain(self, G):
        """G is a `cost` or a number. Its bounds are set once its size is known."""
        self.keywords["constraints"].append((G, Constant(0), Constant(0)))

    def fix(self, value, sides):
        self.keywords["bcs"].append(fd.DirichletBC(
            self.V.sub(0) if len(self.V) > 1 else self.V, self.number(self.units.state[0]) * value
            + (self.number(self.zero) if not self.state.ufl_shape else 0 * value), sides))

    def points(self, count):
        places = self.rng.uniform(0.1, 0.9, (count, len(self.x)))
        return fd.FunctionSpace(fd.VertexOnlyMesh(self.mesh, self.units.length * places), "DG", 0)

    def sensors(self, count):
        """The mean square by which the state at some points misses readings that grow."""
        P = self.points(count)
        readings = Function(P).interpolate(self.field(self.V))
        miss = (fd.interpolate(self.state, P) - self.number(self.zero)) / self.number(
            self.units.state[0]) - readings * self.t
        return self.number(1 / count) * miss ** 2 * fd.dx(P.mesh())

    def point_load(self):
        sources = fd.Cofunction(self.points(1).dual()).assign(self.units.equation)
        return fd.assemble(fd.interpolate(fd.TestFunction(self.V), sources))

    def patch(self):
        return fd.conditional(self.field(self.space("DG", 0)) > 0, 1, 0.1)

    def pose(self, F, J=None, final=None):
        unit = self.units.objective
        self.keywords |= {"F": F, "J": J and self.number(unit / self.units.time) * J,
                          "final": final and self.number(unit) * final}


def family(dimension, largest, may_be_bounded=True, least_alpha=1e-6):
    """`largest` is the most cells along a side."""
    def register(write):
        FAMILIES[write.__name__] = SimpleNamespace(
            write=write, dimension=dimension, largest=largest, may_be_bounded=may_be_bounded,
            least_alpha=least_alpha)
        return write
    return register


@family(1, 60)
def rod(s):
    """A wind that turns, a measured source, a wall that warms, and a cost on the rate."""
    y, v = s.unknowns(s.space())
    u = s.control(s.space("DG", 0))
    s.fix(sin(3 * s.t) / 4, 1)
    s.pose(s.dx((s.Dt(y) + cos(4 * s.t) * s.grad(y)[0] - 5 * u - s.series(s.V)) * v
                + s.power(-1.5, 0.5) * s.diffusion(y, v)),
           s.dx((y - s.wave()) ** 2 + s.power(-5, -2) * s.Dt(y) ** 2))


@family(2, 14)
def heaters(s):
    """Two powers and a flux share a budget, and sensors read the state."""
    y, v = s.unknowns(s.space())
    powers, flux = s.control(s.space("R", 0, 2)), s.control(s.space("DG", 0), on_boundary=True)
    s.constrain(powers[0] + powers[1])
    s.pose(s.dx((s.Dt(y) - 3 * (powers[0] * s.patch() + powers[1] * s.x[0])) * v
                + s.power(-1.5, 0.5) * s.diffusion(y, v)) + s.ds((y - 3 * flux) * v, 2),
           s.sensors(5), s.dx((y - s.wave()) ** 2))


@family(3, 5)
def block(s):
    """Only the last state counts."""
    y, v = s.unknowns(s.space())
    u = s.control(s.space("DG", 0))
    s.keywords["bcs"].append(fd.DirichletBC(s.V, Constant(s.zero), s.either(1, "on_boundary")))
    s.pose(s.dx((s.Dt(y) - 5 * s.patch() * u) * v + s.power(-2, 0) * s.diffusion(y, v)),
           final=s.dx((y - s.wave()) ** 2))


@family(2, 12, least_alpha=1e-5)
def furnace(s):
    """The capacity and the conductivity grow with the temperature, and a wall radiates."""
    y, v = s.unknowns(s.space())
    u = s.control(s.space("DG", 0))
    s.pose(s.dx((s.Dt(y + y ** 3 / 9) - 4 * u) * v
                + s.power(-1.5, 0) * (1 + y ** 2 / 4) * s.diffusion(y, v))
           + s.ds((abs(1 + y / 4) ** 3 * (1 + y / 4) - 1) * v, 1), s.dx((y - s.wave()) ** 2))


@family(2, 12)
def spill(s):
    """A smooth initial state and the strength of a leak are found from readings."""
    y, v = s.unknowns(s.space())
    m, leak = s.control(s.V, initial=True), s.control(s.space("R", 0))
    wind = fd.as_vector([cos(2 * s.t), sin(2 * s.t)]) / 4
    s.pose(s.dx((s.Dt(y) + dot(wind, s.grad(y))) * v + s.power(-1.3, 0) * s.diffusion(y, v))
           - leak * (1 + s.t) / 2 * s.point_load(), s.sensors(6),
           s.sensors(4) + s.dx(s.power(-5, -2) * s.diffusion(m, m)))


@family(2, 6, may_be_bounded=False)
def creep(s):
    """A viscoelastic body in P2 is pushed by forces. Dt stands under a gradient."""
    y, v = s.unknowns(s.space("CG", 2, 2))
    u = s.control(s.space("DG", 0, 2))
    s.fix(fd.as_vector([s.t / 5, 0]), 1)
    strain = fd.sym(s.grad(y))
    s.pose(s.dx(inner(s.power(-1, 0) * s.Dt(strain) + strain, s.grad(v)) - 3 * inner(u, v)),
           s.dx((y[0] - s.wave()) ** 2 + y[1] ** 2, 4))


@family(1, 40, may_be_bounded=False)
def string(s):
    """A wave, as a system of first order, has a continuous control with a cost on its slope."""
    y, speed, v, w = s.unknowns(s.space() * s.space())
    u = s.control(s.space())
    s.fix(s.t / 4, 1)
    s.pose(s.dx((s.Dt(y) - speed) * w + (s.Dt(speed) + s.power(-2, 0) * speed - 10 * u) * v
                + s.power(-1, 0.5) * s.diffusion(y, v)),
           s.dx((y - s.wave()) ** 2 + s.power(-6, -3) * s.diffusion(u, u)), s.dx(speed ** 2 / 10))


@family(2, 5, may_be_bounded=False, least_alpha=1e-5)
def cavity(s):
    """Navier–Stokes flow is enclosed, so its pressure is known up to a constant."""
    Z = s.space("CG", 2, 2) * s.space()
    w, pressure, v, q = s.unknowns(Z)
    s.state.assign(0)
    u = s.control(s.space("DG", 0, 2))
    s.fix(fd.as_vector([4 * s.x[0] * (1 - s.x[0]) * s.x[1] * sin(3 * s.t), 0]), "on_boundary")
    s.keywords["nullspace"] = s.either(None, fd.MixedVectorSpaceBasis(
        Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=Z.comm)]))
    s.pose(s.dx(inner(s.Dt(w) + s.grad(w) * w - 3 * u, v) + s.power(-1.3, 0) * s.diffusion(w, v)
                - pressure * s.div(v) - s.div(w) * q, 4),
           s.dx((w[0] - s.wave() / 2) ** 2 + w[1] ** 2, 4))


@family(2, 10, least_alpha=1e-4)
def harvest(s):
    """One control multiplies the state, and another sets the conductivity."""
    y, v = s.unknowns(s.space())
    effort = s.control(s.space("DG", 0), positive=True)
    mixing = s.control(s.space("R", 0), positive=True)
    s.pose(s.dx((s.Dt(y) + 3 * effort * (y + 1) - 2) * v
                + s.power(-2, -1) * (1 + mixing) * s.diffusion(y, v)),
           s.dx((y - s.wave() / 2) ** 2))


@family(2, 12)
def wall(s):
    """A continuous control on a wall, a bound on the mean, and symbolic data that hold the time."""
    y, v = s.unknowns(s.space())
    u = s.control(s.space(), on_boundary=True)
    s.constrain(s.dx(y + 2))
    s.pose(s.dx((s.Dt(y) - fd.interpolate(s.wave(), s.space("DG", 0))) * v
                + s.power(-1, 0.5) * s.diffusion(y, v)) + s.ds(s.power(0, 2) * (y - u) * v, (1, 3))
           - sin(5 * s.t) / 4 * s.point_load(),
           s.dx((y - s.series(s.V)) ** 2) + s.ds(s.power(-4, -2) * (u - y) ** 2, 1))


@family(2, 10, may_be_bounded=False, least_alpha=1e-4)
def joule(s):
    """A current heats a plate. Its potential has no time derivative."""
    y, potential, v, w = s.unknowns(s.space() * s.space())
    current, cooling = s.control(s.space("R", 0), positive=True), s.control(s.space("DG", 0))
    s.keywords["bcs"].append(fd.DirichletBC(s.V.sub(1), 0, 1))
    s.pose(s.dx((s.Dt(y) + cooling - s.diffusion(potential, potential)) * v
                + s.power(-1.5, 0) * s.diffusion(y, v)
                + (1 + y ** 2 / 8) * s.diffusion(potential, w)) - s.ds(current * w, 2),
           s.dx((y - 1 - s.wave() / 2) ** 2))


@family(1, 30, may_be_bounded=False, least_alpha=1e-4)
def front(s):
    """A bistable reaction in P2, with a limit on the energy of its control."""
    y, v = s.unknowns(s.space("CG", 2))
    u = s.control(s.space("DG", 0))
    s.constrain(s.dx(u ** 2))
    s.pose(s.dx((s.Dt(y) + s.power(-1, 0) * (y ** 3 - y) - 5 * u) * v
                + s.power(-2, 0) * s.diffusion(y, v), 4), s.dx((y - s.wave()) ** 2, 4))


@dataclass(frozen=True)
class Draw:
    seed: int
    family: str
    mesh: str
    n: int
    steps: int
    #: The times are powers of even ones.
    grading: float
    theta: float
    alpha: float
    beta: float
    sparsity: str
    #: None, or γ in units of one.
    gamma: float | None
    units: Units

    @property
    def dimension(self):
        return FAMILIES[self.family].dimension

    def __str__(self):
        units = "one" if self.units == Units() else "SI" if self.units == SI else "far"
        return (f"{self.seed:4d} {self.family:8s} n={self.n:<2d} N={self.steps:<2d} "
                f"theta={self.theta:<4.2g} alpha={self.alpha:.0e} beta={self.beta:<6.1g} "
                f"{self.sparsity[:6]} {units:3s} gamma={self.gamma!s:6s}")

    def certifiable(self):
        """The keywords of TransientControlProblem, and what gives the objections to a solution.

        A reference control meets the constraints and the state's bounds, with little to spare.
        """
        family, units, rng = FAMILIES[self.family], self.units, np.random.default_rng(self.seed)
        mesh = self._line() if family.dimension == 1 else box_mesh(
            self.mesh, self.n, family.dimension, units.length)
        settings = given, plain = [Setting(self, mesh, is_plain) for is_plain in (False, True)]
        for setting in settings:
            family.write(setting)
        steps = Steps(plain.keywords, plain.rate, plain.move_to)
        reference = [np.full((self.steps, *control.shape), value)
                     for control, value in zip(steps.controls, plain.references, strict=True)]
        y, _ = steps.forward(reference)
        for i, value in enumerate(steps.sums(y, reference)[1:]):
            # A lower bound on an energy would not be convex.
            ends = value * np.array([rng.choice([-np.inf, 0.9]) if self.family != "front"
                                     else -np.inf, rng.choice([1.05, 1.5, 20])])
            for setting in settings:
                for bound, end in zip(setting.keywords["constraints"][i][1:], ends, strict=True):
                    bound.assign(end)
        if self.gamma is not None:
            slope = units.state[0] * rng.choice([0, 0.3])
            level = y[1:] - slope * (steps.times[1:, None] - units.start) / units.time
            room, has_floor = units.state[0] * rng.uniform(0.02, 0.2), rng.random() < 0.5
            gamma = (self.gamma * units.state[0] ** 2 * units.length ** family.dimension
                     * units.time / units.objective)
            for setting in settings:
                rise = slope * setting.now if slope else 0
                setting.keywords |= {"gamma": gamma, "state_bounds": (
                    float(level.min() - room) + rise if has_floor else None,
                    float(level.max() + room) + rise)}
        return given.keywords, lambda solution: objections(
            steps, solution, units.state[:len(plain.V)], reference)

    def _line(self):
        mesh = fd.UnitIntervalMesh(self.n)
        x = mesh.coordinates.dat.data
        x[:] = self.units.length * (x if self.mesh == "grid" else x * (0.4 + 0.6 * x))
        return mesh


def draw(seed):
    """The families take turns."""
    rng, name = np.random.default_rng([seed, 0]), list(FAMILIES)[seed % len(FAMILIES)]
    family = FAMILIES[name]

    def either(*choices):
        return choices[rng.integers(len(choices))]

    length, time, *sizes = (10 ** rng.uniform(-3, 3, 7)).tolist()
    return Draw(
        seed, name, either("grid", "jittered", "Delaunay", "graded") if family.dimension < 3
        else either("grid", "jittered"), int(rng.integers(family.largest // 2, family.largest) + 1),
        either(1, 2, 5, 8, 8, 12), either(1, 1, 1.7, 0.7), either(1, 1, 0.5, 0.7),
        family.least_alpha * (1e-2 / family.least_alpha) ** rng.random(),
        either(0, 10 ** rng.uniform(-4, -1.5)), either("components", "components", "groups"),
        either(None, None, 0, 1e-2, 1e-4) if family.may_be_bounded else None,
        either(Units(), SI, Units(length, time, tuple(sizes[:2]), *sizes[2:])))
