"""Checks that a solution is optimal for a problem with any controls, sensors and constraints.

As certificate.py, it uses nothing of fd_bddc but the Solution, and each defect is a ratio of two
numbers that have the same units. The Lagrangian is

    J + F(p) + Σ ν_i G_i + the controls' costs + the state's penalty.

The controls and the multipliers ν are taken as returned. The state and the adjoint are solved for.
"""

from collections import defaultdict

import firedrake as fd
import numpy as np
import ufl
from certificate import TOLERANCE, StateEquation, gathered, ratio, scatter, state_bounds_law
from scipy.spatial import KDTree


def is_real(function):
    return function.ufl_element().family() == "Real"


def places(V):
    """The coordinates of the nodes of a Lagrange, DG0 or trace space."""
    mesh, element = V.mesh(), V.ufl_element()
    W = fd.VectorFunctionSpace(mesh, element.family(), element.degree())
    if element.family() != "HDiv Trace":
        return gathered(fd.Function(W).interpolate(mesh.coordinates)).reshape(-1, W.block_size)
    centres = fd.inner(fd.SpatialCoordinate(mesh), fd.TestFunction(W)) / fd.FacetArea(mesh)
    return gathered(fd.assemble(centres * fd.ds(degree=1))).reshape(-1, W.block_size)


class Control:
    """One control, as an array with a row u_j for each place where F holds it."""

    def __init__(self, symbol, F):
        mesh = symbol.function_space().mesh()
        if is_real(symbol):
            self.function = fd.Function(symbol.function_space())
            self.weights, self.shape = np.ones(1), (1, symbol.function_space().block_size)
            return
        integrals = [i for i in F.integrals() if symbol in ufl.Form([i]).coefficients()]
        (kind,) = {integral.integral_type() for integral in integrals}
        measure, pieces = (fd.dx, "DG") if kind == "cell" else (fd.ds, "HDiv Trace")
        held = fd.Function(fd.FunctionSpace(mesh, pieces, 0))
        scatter(sum(gathered(fd.assemble(fd.TestFunction(held.function_space())
                                         * measure(integral.subdomain_id(), degree=1)))
                    for integral in integrals) > 0, held)
        element = ("CG", 1) if symbol.ufl_element().degree() else (pieces, 0)
        scalars = fd.FunctionSpace(mesh, *element)
        weights = gathered(fd.assemble(held * fd.TestFunction(scalars) * measure(degree=1)))
        # Vertices off a facet get a weight of rounding errors.
        self._held = weights > 1e-10 * weights.max()
        #: The w_j, and where they lie.
        self.weights, self.places = weights[self._held], places(scalars)[self._held]
        #: It stands for the control in the forms. DG0 on a wall has a value on every facet.
        self.function = fd.Function(fd.VectorFunctionSpace(mesh, *element, dim=len(symbol))
                                    if symbol.ufl_shape else scalars)
        self.shape = len(self.weights), self.function.function_space().block_size

    def assign(self, rows):
        if is_real(self.function):
            self.function.dat.data_wo[:] = rows.ravel()
        else:
            values = np.zeros((len(self._held), self.shape[1]))
            values[self._held] = rows
            scatter(values.ravel(), self.function)

    def rows(self, assembled):
        return gathered(assembled).reshape(-1, self.shape[1])[self._held]

    def read(self, function):
        """The rows of a returned Function on any mesh, and its largest value at other places."""
        if is_real(self.function):
            return function.dat.data_ro.reshape(self.shape).copy(), 0
        nodes = places(function.function_space())
        distances, nearest = KDTree(nodes).query(self.places)
        if distances.max() > 1e-9 * np.ptp(nodes):
            raise ArithmeticError("A returned control has no value at a place where F holds it.")
        values = gathered(function).reshape(len(nodes), -1)
        return values[nearest], abs(np.delete(values, nearest, axis=0)).max(initial=0)

    def norm(self, rows):
        """The root of the weighted mean of |u_j|²."""
        return np.sqrt(np.average((rows ** 2).sum(axis=1), weights=self.weights))


class Functional:
    """A sum of integrals over any meshes, or an expression of Real Functions, and its slopes."""

    def __init__(self, expression, mesh):
        self._factor, self._derivatives, by_mesh = 1, {}, defaultdict(list)
        if not isinstance(expression, ufl.Form):
            everywhere = fd.dx(domain=mesh, degree=0)
            expression, self._factor = expression * everywhere, 1 / fd.assemble(1 * everywhere)
        for integral in expression.integrals():
            by_mesh[integral.ufl_domain()].append(integral)
        self._forms = [ufl.Form(integrals) for integrals in by_mesh.values()]

    def value(self):
        return self._factor * sum(fd.assemble(form) for form in self._forms)

    def _derived(self, function):
        """Firedrake has no test function for a Real vector, so a Real gets a direction instead."""
        if function not in self._derivatives:
            V = function.function_space()
            direction = fd.Function(V) if is_real(function) else fd.TestFunction(V)
            self._derivatives[function] = direction, [
                fd.derivative(form, function, direction)
                for form in self._forms if function in form.coefficients()]
        return self._derivatives[function]

    def state_slope(self, y):
        return self._factor * sum((gathered(fd.assemble(form)) for form in self._derived(y)[1]),
                                  np.zeros(y.function_space().dim()))

    def control_slope(self, control):
        """The derivative by each u_j, over w_j."""
        direction, forms = self._derived(control.function)
        slope = np.zeros(control.shape)
        for form in forms:
            if is_real(control.function):
                for k, unit_vector in enumerate(np.eye(control.shape[1])):
                    direction.dat.data_wo[:] = unit_vector
                    slope[0, k] += fd.assemble(form)
            else:
                slope += control.rows(fd.assemble(form))
        return self._factor * slope / control.weights[:, None]


class Equations(StateEquation):
    """A problem as functions of arrays. `u` is a list with the rows of each control."""

    def __init__(self, F, J, state, control, bcs=(), constraints=(), **_):
        super().__init__(state.function_space(), bcs)
        terms = (list(zip(F.components(), F.weights(), strict=True))
                 if isinstance(F, ufl.FormSum) else [(F, 1)])
        (F,) = [term for term, _ in terms if isinstance(term, ufl.Form)]
        self.symbols = listed(control, control)
        self.controls = [Control(symbol, F) for symbol in self.symbols]
        own = {state: self._y} | {symbol: control.function for symbol, control
                                  in zip(self.symbols, self.controls, strict=True)}

        def functional(expression):
            return Functional(ufl.replace(ufl.as_ufl(expression), own), self.mesh)

        self._F = ufl.replace(F, own)
        self._F_y = fd.derivative(self._F, self._y)
        self._F_of_p = Functional(fd.action(self._F, self._p), self.mesh)
        # Each Cofunction in F, with its factor, which may hold Real controls.
        self._loads = [(term, functional(weight)) for term, weight in terms if term is not F]
        #: J, and then the G of each constraint.
        self.functionals = [functional(J), *(functional(G) for G, _, _ in constraints)]

    def _place(self, y, u):
        scatter(y, self._y)
        for control, rows in zip(self.controls, u, strict=True):
            control.assign(rows)

    def residual(self, y, u):
        self._place(y, u)
        return gathered(fd.assemble(self._F)) + sum(
            factor.value() * gathered(load) for load, factor in self._loads)

    def values(self, y, u):
        self._place(y, u)
        return np.array([functional.value() for functional in self.functionals])

    def state_slopes(self, y, u):
        """A row for each of the functionals."""
        self._place(y, u)
        return np.array([functional.state_slope(self._y) for functional in self.functionals])

    def control_slopes(self, y, u):
        """For each control, the slopes of all functionals."""
        self._place(y, u)
        return [np.array([functional.control_slope(control) for functional in self.functionals])
                for control in self.controls]

    def equation_slopes(self, y, u, p):
        """For each control, the slope of F(y, u; p)."""
        self._place(y, u), scatter(p, self._p)
        return [self._F_of_p.control_slope(control) + sum(
            factor.control_slope(control) * (gathered(load) @ p) for load, factor in self._loads)
            for control in self.controls]


def listed(value, control):
    """An entry for each control, from what a problem with this `control` takes or returns."""
    return list(value) if isinstance(control, list) else [value]


class Law:
    """The cost and the bounds of one control."""

    def __init__(self, problem, symbol, control):
        def own(keyword, missing=0):
            value = problem.get(keyword, missing)
            return value.get(symbol, missing) if isinstance(value, dict) else value

        self.alpha, self.beta, self.target = own("alpha"), own("beta"), own("control_target")
        self.lower, self.upper = (
            np.array([missing if entry is None else entry for entry in np.ravel(bound)], float)
            for bound, missing in zip(own("control_bounds", (None, None)), (-np.inf, np.inf),
                                      strict=True))
        self.weights, self.grouped = control.weights, problem.get("sparsity") == "groups"

    def clip(self, u):
        return u.clip(self.lower, self.upper)

    def magnitude(self, u):
        return np.linalg.norm(u, axis=1, keepdims=True) if self.grouped else abs(u)

    def costs(self, u):
        """The terms of α and of β."""
        return np.array([(self.weights @ term).sum() for term in (
            self.alpha / 2 * (u - self.target) ** 2, self.beta * self.magnitude(u))])

    def proximal(self, z, step):
        """The u within the bounds that minimises |u − z|² / 2 + step β |u|.

        It is clip(t z) with t = |u| / (|u| + step β). Bisection finds t, since |u| / t only falls.
        """
        low, high = np.zeros_like(self.magnitude(z)), np.ones_like(self.magnitude(z))
        for _ in range(60):
            t = (low + high) / 2
            small = self.magnitude(self.clip(t * z)) * (1 - t) >= t * step * self.beta
            low, high = np.where(small, t, low), np.where(small, high, t)
        return self.clip(low * z)


def defects(problem, solution, state_units, control_units):
    """How far `solution` is from each condition of optimality, by name.

    `problem` holds the keywords of VariationalControlProblem. A field of the state is measured
    against its range, or its entry in `state_units` where that is more. A control is measured
    against its largest value, or a thousandth of its entry in `control_units` where that is more.
    """
    equations = Equations(**problem)
    controls, constraints = equations.controls, problem.get("constraints", ())
    laws = [Law(problem, *pair) for pair in zip(equations.symbols, controls, strict=True)]
    (u, elsewhere), (given_mu, _) = (
        zip(*(control.read(function) for control, function
              in zip(controls, listed(returned, problem["control"]), strict=True)), strict=True)
        for returned in (solution.control, solution.multiplier))
    given_y, given_p = gathered(solution.state), gathered(solution.adjoint)
    nu = np.array(solution.constraint_multipliers, float).reshape(len(constraints))
    if not all(np.isfinite(values).all() for values in (*u, *given_mu, given_y, given_p, nu)):
        return {"finite values": np.inf}
    reaches = [max(abs(rows).max(), 1e-3 * unit)
               for rows, unit in zip(u, control_units, strict=True)]

    y, factors = equations.state(given_y, u)
    sizes = [max(np.ptp(y[field]), unit)
             for field, unit in zip(equations.fields, state_units, strict=True)]
    y_size = sizes @ equations.fields
    found, force, penalty = {"state": (abs(y - given_y) / y_size).max()}, 0, 0
    if problem.get("gamma") is not None:
        force, penalty, found["state bounds"] = state_bounds_law(problem, solution, y, sizes[0])

    # The factors of J and of each G in the Lagrangian.
    shares = np.append(1, nu)
    y_slopes, u_slopes = equations.state_slopes(y, u), equations.control_slopes(y, u)
    load = shares @ y_slopes + force
    # The constant in the adjoint of a singular equation is a multiplier too, and is taken as given.
    p = sum(k * (k @ given_p) / k.sum() for k in factors.kernel) - factors.solve(
        load, transposed=True)
    # At the optimum the gradient's terms cancel. They show their size at the smallest controls.
    idle = [law.clip(0 * rows) for law, rows in zip(laws, u, strict=True)]
    idle_slope = equations.state_slopes(y - factors.solve(equations.residual(y, idle)), u)[0]
    loads = abs(shares) @ abs(y_slopes) + abs(force) + abs(idle_slope)
    for k in factors.kernel:
        A = factors.matrix
        found["balance of loads"] = ratio(abs(k @ equations.residual(y, u)),
                                          k @ (abs(A @ y) + 1e-6 * (abs(A) @ abs(y))))
        found["level of the state"] = ratio(abs(k @ load), k @ loads)

    costs = dict(zip(("control", "sparsity"),
                     sum(law.costs(rows) for law, rows in zip(laws, u, strict=True)), strict=True),
                 misfit=equations.values(given_y, u)[0], penalty=penalty)
    cost_size = sum(map(abs, costs.values())) + 1e-7 * abs(y_slopes[0]) @ abs(y)
    found["objective"] = ratio(abs(solution.objective - sum(costs.values())), cost_size)
    found["costs"] = ratio(max(abs(solution.costs[name] - cost) for name, cost in costs.items()),
                           cost_size) if set(solution.costs) == set(costs) else np.inf

    # How much J and each G change when the state and the controls change by their own sizes.
    changes = abs(y_slopes) @ y_size + sum(
        reach * (control.weights @ abs(slopes)).sum(axis=1)
        for control, reach, slopes in zip(controls, reaches, u_slopes, strict=True))
    for i, value in enumerate(equations.values(y, u)[1:]):
        lower, upper = (missing if bound is None else bound for bound, missing
                        in zip(constraints[i][1:], (-np.inf, np.inf), strict=True))
        size = changes[1 + i] + min(abs(lower), abs(upper))
        found[f"constraint {i}"] = ratio(abs(value - np.clip(value, lower, upper)), size)
        # A multiplier is either too small to matter, or its own bound is met.
        found[f"multiplier of constraint {i}"] = min(
            ratio(abs(nu[i]) * size, cost_size + loads @ y_size),
            ratio(abs(value - (upper if nu[i] > 0 else lower)), size))

    # The size of an adjoint, in which no terms cancel.
    p_size = abs(p) + sum(abs(factors.solve(part, transposed=True))
                          for part in (idle_slope, y_slopes[0]))
    found["adjoint"] = ratio(np.linalg.norm((p - given_p) / factors.row_units),
                             np.linalg.norm(p_size / factors.row_units))
    through_state, typical = (equations.equation_slopes(y, u, adjoint) for adjoint in (p, p_size))
    for k, (control, law, reach) in enumerate(zip(controls, laws, reaches, strict=True)):
        terms = [through_state[k], law.alpha * (u[k] - law.target),
                 *(shares[:, None, None] * u_slopes[k])]
        mu, size = -sum(terms), sum(map(control.norm, [*terms, typical[k]]))
        found[f"bounds of control {k}"] = abs(u[k] - law.clip(u[k])).max() / reach
        found[f"region of control {k}"] = elsewhere[k] / reach
        found[f"multiplier of control {k}"] = ratio(control.norm(given_mu[k] - mu), size)
        # An optimal control is a fixed point for any step. This one makes both terms of one size.
        step = reach / size
        found[f"law of control {k}"] = control.norm(
            u[k] - law.proximal(u[k] + step * mu, step)) / reach
    return found


def objections(problem, solution, state_units, control_units):
    """The conditions that fail, in words. There are none if the solution is optimal."""
    return [f"{name} off by {size:.1e}"
            for name, size in defects(problem, solution, state_units, control_units).items()
            if not size <= TOLERANCE]
