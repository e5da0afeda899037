"""Checks that a solution of a control problem is optimal, and uses nothing of fd_bddc to do so.

Firedrake assembles the problem's own forms, and SciPy solves with them. Every rank holds all of
each vector and matrix, so this is for small problems. Each defect is a ratio of two numbers that
have the same units.
"""

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

#: The largest defect that passes. It is a hundred times the solver's default tolerance.
TOLERANCE = 1e-7


def gathered(function):
    with function.dat.vec_ro as vector:
        return np.concatenate(function.comm.allgather(vector.array_r.copy()))


def scatter(values, function):
    with function.dat.vec_wo as vector:
        vector.array[:] = values[slice(*vector.getOwnershipRange())]
    return function


def ratio(defect, size):
    return 0.0 if defect == 0 else defect / size if size else np.inf


def areas_and_centres(mesh, on_boundary=False):
    """Of the cells, or of the facets. An interior facet gets no area."""
    family, measure = ("HDiv Trace", fd.ds) if on_boundary else ("DG", fd.dx)
    scalars, vectors = fd.FunctionSpace(mesh, family, 0), fd.VectorFunctionSpace(mesh, family, 0)
    areas, moments = (gathered(fd.assemble(integrand * measure(degree=1))) for integrand in (
        fd.TestFunction(scalars), fd.inner(fd.SpatialCoordinate(mesh), fd.TestFunction(vectors))))
    return areas, moments.reshape(len(areas), -1) / np.where(areas, areas, 1)[:, None]


class StateEquation:
    """Solves for the state. A subclass gives the form `_F_y`, `residual`, and `_place`, which puts
    the arrays of a state and a control into its forms."""

    def __init__(self, V, bcs):
        self.mesh = V[0].mesh()
        self._y, self._p = fd.Function(V), fd.Function(V)
        for number, field in enumerate(self._y.subfunctions):
            field.assign(number)
        numbers = gathered(self._y)
        #: For each field of the state, which unknowns belong to it.
        self.fields = np.array([numbers == number for number in range(len(V))])
        self._y.assign(np.nan)
        for bc in bcs:
            bc.apply(self._y)
        self._given = gathered(self._y)
        self.free = np.isnan(self._given)

    def linearised(self, y, u):
        self._place(y, u)
        starts, columns, values = fd.assemble(self._F_y, mat_type="aij").petscmat.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, len(y)))
        return Factors(sparse.vstack(self.mesh.comm.allgather(rows), "csr"), self.free, self.fields)

    def state(self, y, u):
        """The state of u, by damped Newton steps from y, and the factors of F_y beside it."""
        y = np.where(self.free, y, self._given)
        for _ in range(50):
            factors = self.linearised(y, u)
            step = factors.solve(self.residual(y, u))
            size = np.linalg.norm(y / factors.column_units)
            for length in 0.5 ** np.arange(30):
                before = np.linalg.norm(step / factors.column_units)
                following = factors.solve(self.residual(y - length * step, u))
                after = np.linalg.norm(following / factors.column_units)
                if after <= max((1 - length / 2) * before, 1e-11 * size):
                    break
            y = y - length * step
            if length == 1 and before <= 1e-9 * size:
                return y - following, factors
        raise ArithmeticError("The certificate's own Newton method found no state.")


class Equations(StateEquation):
    """The state and adjoint equations of a problem, as functions of arrays.

    A boundary control has a value on every facet of the state's own mesh.
    """

    def __init__(self, F, J, state, control, bcs=(), **_):
        super().__init__(state.function_space(), bcs)
        self.on_boundary = any(integral.integral_type() == "exterior_facet"
                               and control in ufl.Form([integral]).coefficients()
                               for integral in F.integrals())
        space = fd.VectorFunctionSpace if control.ufl_shape else fd.FunctionSpace
        self._u = fd.Function(space(self.mesh, "HDiv Trace" if self.on_boundary else "DG", 0))
        self._F, self._J = (ufl.replace(form, {state: self._y, control: self._u})
                            for form in (F, J))
        self._F_y, self._J_y = fd.derivative(self._F, self._y), fd.derivative(self._J, self._y)
        self._F_u = fd.derivative(fd.action(self._F, self._p), self._u)

        areas, self.centres = areas_and_centres(self.mesh, self.on_boundary)
        self.areas = areas.repeat(control.function_space().block_size)

    def _place(self, y, u):
        scatter(y, self._y), scatter(u, self._u)

    def objective(self, y):
        scatter(y, self._y)
        return fd.assemble(self._J)

    def slope(self, y):
        """J'(y)."""
        scatter(y, self._y)
        return gathered(fd.assemble(self._J_y))

    def residual(self, y, u):
        self._place(y, u)
        return gathered(fd.assemble(self._F))

    def descent(self, y, p):
        """The mean of −F_u(y; p) on each cell or facet."""
        scatter(y, self._y), scatter(p, self._p)
        return -gathered(fd.assemble(self._F_u)) / np.where(self.areas, self.areas, 1)


class Factors:
    """Solves with a matrix on its free unknowns, whatever the units of its fields.

    If it does not notice a constant in a field, solutions have a mean of zero in that field, and
    the mean of the right-hand side is left out.
    """

    def __init__(self, matrix, free, fields):
        self.matrix, self._free, count = matrix, free, len(fields)
        members = 1.0 * (fields & free)
        # Units r_i and c_j for which r_i c_j |block ij| is as near to one as it can be.
        blocks = members @ (abs(matrix) @ members.T)
        i, j = np.nonzero(blocks)
        picks = np.hstack([np.eye(count)[i], np.eye(count)[j]])
        units = np.exp(np.linalg.lstsq(picks, np.log(len(free) / blocks[i, j]), rcond=None)[0])
        self.row_units, self.column_units = units[:count] @ fields, units[count:] @ fields
        scaled = (sparse.diags_array(self.row_units) @ matrix
                  @ sparse.diags_array(self.column_units))[free][:, free]
        self.kernel = [k for k in members
                       if abs(scaled @ k[free]).max() < 1e-12 * abs(scaled).max()]
        # Holding one unknown of such a field keeps the factors sparse.
        pins = np.zeros(len(free))
        pins[[k.argmax() for k in self.kernel]] = 1
        self._lu = splu((scaled + sparse.diags_array(pins[free])).tocsc())

    def solve(self, load, transposed=False):
        first, last = (self.row_units, self.column_units)[::-1 if transposed else 1]
        result = np.zeros(len(load))
        result[self._free] = self._lu.solve((first * self._centred(load))[self._free],
                                            "T" if transposed else "N")
        return self._centred(last * result)

    def _centred(self, vector):
        return vector - sum(k * (k @ vector) / k.sum() for k in self.kernel)


def defects(problem, solution, state_units):
    """How far `solution` is from each condition of optimality, by name.

    `problem` holds the keywords of VariationalControlProblem. A field of the state is measured
    against its range, or against its entry in `state_units` where that is more.
    """
    equations = Equations(**problem)
    alpha, beta, preferred = problem["alpha"], problem["beta"], problem["control_target"]
    lower, upper = _limits(problem["control_bounds"])
    u, controlled = _control(equations, solution.control)
    areas = equations.areas * controlled
    given_y, given_p = gathered(solution.state), gathered(solution.adjoint)
    if not all(np.isfinite(values).all() for values in (u, given_y, given_p)):
        return {"finite values": np.inf}

    def norm(values):
        return np.sqrt(areas @ values ** 2)

    found = {"control bounds": ratio(abs(u - u.clip(lower, upper))[controlled].max(), abs(u).max())}
    y, factors = equations.state(given_y, u)
    sizes = [max(np.ptp(y[field]), unit)
             for field, unit in zip(equations.fields, state_units, strict=True)]
    found["state"] = (abs(y - given_y) / (sizes @ equations.fields)).max()

    force, penalty = 0, 0
    if problem.get("gamma") is not None:
        force, penalty, found["state bounds"] = state_bounds_law(problem, solution, y, sizes[0])
    slope, A = equations.slope(y), factors.matrix
    objective = (equations.objective(given_y) + penalty
                 + areas @ (alpha / 2 * (u - preferred) ** 2 + beta * abs(u)))
    found["objective"] = ratio(abs(solution.objective - objective),
                               abs(objective) + 1e-7 * abs(slope) @ abs(y))

    # A singular equation constrains the control. The multiplier of that constraint is the
    # constant in the adjoint, which is taken as given: any that fits proves optimality.
    p = sum(k * (k @ given_p) / k.sum() for k in factors.kernel) - factors.solve(
        slope + force, transposed=True)
    # At the optimum the gradient's terms cancel. They show their size at the smallest control.
    idle = np.clip(0 * u, lower, upper)
    idle_slope = equations.slope(y - factors.solve(equations.residual(y, idle)))
    for k in factors.kernel:
        found["balance of loads"] = ratio(abs(k @ equations.residual(y, u)),
                                          k @ (abs(A @ y) + 1e-6 * (abs(A) @ abs(y))))
        found["level of the state"] = ratio(abs(k @ (slope + force)),
                                            k @ (abs(slope) + abs(idle_slope) + abs(force)))
    descent, pull = equations.descent(y, p), alpha * (u - preferred)
    size = (norm(descent) + norm(pull)
            + norm(equations.descent(y, factors.solve(idle_slope, transposed=True))))
    found["controlled facets"] = ratio(abs(descent[~controlled]).max(initial=0), abs(descent).max())

    # The subdifferential of β|u| and the bounds at u is the interval from `least` to `most`.
    near = 1e-12 * abs(u).max()
    least = np.where(u <= lower + near, -np.inf, np.where(u > near, beta, -beta))
    most = np.where(u >= upper - near, np.inf, np.where(u < -near, -beta, beta))

    def distance(descent):
        return norm(descent - pull - np.clip(descent - pull, least, most))

    found["law"] = ratio(distance(descent), size)
    # With a tiny α the whole of α(u − u_d) is below that tolerance. The returned adjoint has none
    # of the state's error in it, so once it is known to be right it gives a sharper test.
    given_descent = equations.descent(y, given_p)
    found["adjoint"] = ratio(norm(given_descent - descent), size)
    found["law of the returned adjoint"] = ratio(
        distance(equations.descent(given_y, given_p)), norm(pull) + 1e-3 * size)
    return found


def objections(problem, solution, state_units):
    """The conditions that fail, in words. There are none if the solution is optimal."""
    return [f"{name} off by {size:.1e}"
            for name, size in defects(problem, solution, state_units).items()
            if not size <= TOLERANCE]


def _limits(bounds):
    return [missing if bound is None else gathered(bound) if isinstance(bound, fd.Function)
            else bound for bound, missing in zip(bounds, (-np.inf, np.inf), strict=True)]


def _control(equations, control):
    """The control's values as `equations` takes them, and which of them the solver has set."""
    values = gathered(control)
    if not equations.on_boundary:
        return values, np.ones(len(values), bool)
    _, centres = areas_and_centres(control.function_space().mesh())
    distances, facets = KDTree(equations.centres).query(centres)
    assert distances.max() < 1e-9 * np.ptp(equations.centres) and len(set(facets)) == len(facets)
    u = np.full((len(equations.centres), len(values) // len(facets)), np.nan)
    u[facets] = values.reshape(len(facets), -1)
    return np.nan_to_num(u.ravel()), ~np.isnan(u.ravel()) | np.isnan(values).any()


def state_bounds_law(problem, solution, y, size):
    """The multiplier's force on each vertex, the penalty, and the defect in the bounds' law."""
    (lower, upper), gamma = _limits(problem["state_bounds"]), problem["gamma"]
    mass = gathered(fd.assemble(fd.TestFunction(problem["state"].function_space()) * fd.dx))
    multiplier, given = gathered(solution.state_multiplier), gathered(solution.state)
    force, excess = mass * multiplier, y - y.clip(lower, upper)
    if gamma:
        penalty = mass @ (given - given.clip(lower, upper)) ** 2 / (2 * gamma)
        return force, penalty, abs(gamma * multiplier - excess).max() / size
    # A multiplier of the wrong sign belongs to the other bound, which is far away or infinitely so.
    slack = np.where(force > 0, upper - y, np.where(force < 0, y - lower, 0))
    gap = ratio(abs(force) @ abs(slack), abs(force).sum() * size + abs(solution.objective))
    return force, 0, max(abs(excess).max() / size, gap)
