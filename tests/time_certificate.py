"""Checks that a solution in time is optimal, and uses nothing of fd_bddc but the Solution.

It takes the returned controls and multipliers, steps the user's F forward, and then steps an
adjoint of its own backward. As in feature_certificate.py, each defect is a ratio of two numbers
that have the same units.
"""

import firedrake as fd
import numpy as np
import ufl
from certificate import TOLERANCE, gathered, ratio, scatter
from feature_certificate import Equations, Law
from scipy import sparse


class Steps(Equations):
    """A problem whose F holds the Function `rate` for Dt(state), and whose `control` is a list.

    `move_to(time)` sets the time in its data. In a list `u`, each control has rows for each step.
    """

    def __init__(self, problem, rate, move_to):
        self.problem, self._rate, self._move_to = problem, rate, move_to
        state, F, nothing = problem["state"], problem["F"], ufl.Form([])
        self.times, self.theta = np.array(problem["times"]), problem["theta"]
        self.lengths = np.diff(self.times)
        self.moments = self.times[:-1] + self.theta * self.lengths
        self.is_static = [any(u is other for other in problem["static"])
                          for u in problem["control"]]
        self.initial = next((k for k, u in enumerate(problem["control"])
                             if u is problem.get("initial")), None)
        if self.initial is not None:  # It acts everywhere, which this term tells `Control`.
            v = fd.TestFunction(rate.function_space())
            F += fd.Constant(0) * problem["initial"] * v * fd.dx(degree=2)
        super().__init__(F, problem["J"] or nothing, state, problem["control"], problem["bcs"],
                         [*problem["constraints"], (problem.get("final") or nothing, None, None)])
        self._final = self.functionals.pop()
        #: The derivatives of the state's average and of its rate, by the state of some time.
        self._chain = fd.Constant([0, 0])
        self._F_y = self._chain[0] * self._F_y + self._chain[1] * fd.derivative(self._F, rate)

    def _enter(self, n, before):
        self._n, self._before = n, before
        self._move_to(self.times[n + 1])
        for bc in self.problem["bcs"]:
            bc.apply(self._y)
        self._given = gathered(self._y)
        self._move_to(self.moments[n])
        self._chain.assign([self.theta, 1 / self.lengths[n]])

    def _place(self, y, u):
        super()._place(self.theta * y + (1 - self.theta) * self._before,
                       [rows[self._n] for rows in u])
        scatter((y - self._before) / self.lengths[self._n], self._rate)

    def _place_at_the_end(self, y, u):
        self._move_to(self.times[-1])
        super()._place(y[-1], [rows[-1] for rows in u])

    def forward(self, u, guess=None):
        """The states from y₀ on, and the factors of each step's matrix."""
        y = [gathered(self.problem["state"]) if self.initial is None
             else u[self.initial][0].ravel()]
        factors = []
        for n in range(len(self.lengths)):
            self._enter(n, y[n])
            state, own = self.state(y[n] if guess is None else guess[n + 1], u)
            y.append(state), factors.append(own)
        return np.array(y), factors

    def sums(self, y, u):
        """The sums over the steps of J and of each G, with `final` added to the first."""
        total = 0
        for n, length in enumerate(self.lengths):
            self._enter(n, y[n])
            total += length * self.values(y[n + 1], u)
        self._place_at_the_end(y, u)
        total[0] += self._final.value()
        return total

    def backward(self, y, u, factors, shares, forces):
        """The adjoints, and each control's slopes through the state and directly, per weight.

        `shares` weigh J and each G. `forces` are those of the state's bounds.
        """
        self._place_at_the_end(y, u)
        pull = shares[0] * self._final.state_slope(self._y)
        through, direct = ([np.zeros(rows.shape) for rows in u] for _ in range(2))
        for slopes, control in zip(direct, self.controls, strict=True):
            slopes[-1] = shares[0] * self._final.control_slope(control) / self.lengths[-1]
        p = np.zeros_like(y[1:])
        for n, length in reversed(list(enumerate(self.lengths))):
            self._enter(n, y[n])
            by_state = length * shares @ self.state_slopes(y[n + 1], u)
            by_rate = shares @ [functional.state_slope(self._rate)
                                for functional in self.functionals]
            p[n] = -factors[n].solve((pull + self.theta * by_state + by_rate) / length + forces[n],
                                     transposed=True)
            for k, pair in enumerate(zip(self.equation_slopes(y[n + 1], u, p[n]),
                                         self.control_slopes(y[n + 1], u), strict=True)):
                through[k][n] = pair[0]
                direct[k][n] += np.tensordot(shares, pair[1], 1)
            self._chain.assign([(1 - self.theta) * length, -1])
            pull = (1 - self.theta) * by_state - by_rate + p[n] @ self._matrix()
        if self.initial is not None:
            through[self.initial][0, :, 0] += pull / self.controls[self.initial].weights / length
        return p, through, direct

    def _matrix(self):
        starts, columns, values = fd.assemble(self._F_y, mat_type="aij").petscmat.getValuesCSR()
        rows = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, len(self.free)))
        return sparse.vstack(self.mesh.comm.allgather(rows), "csr")

    def at(self, times, datum, missing=0):
        """A column with the values of a datum that is the same at all places."""
        values = []
        for time in times:
            self._move_to(time)
            values.append(missing if datum is None else float(datum))
        return np.array(values)[:, None]


class LawInTime(Law):
    """A control that changes has one row for each place, which holds √τₙ uₙ for all steps."""

    def __init__(self, steps, k):
        problem, symbol, control = steps.problem, steps.symbols[k], steps.controls[k]
        self.weights, self.grouped = control.weights, problem["sparsity"] == "groups"
        self._lengths, self._is_static = steps.lengths, steps.is_static[k]
        alpha, beta, target = (steps.at(steps.moments, problem[name][symbol])
                               for name in ("alpha", "beta", "control_target"))
        lower, upper = (steps.at(steps.moments, bound, missing) for bound, missing
                        in zip(problem["control_bounds"][symbol], (-np.inf, np.inf), strict=True))
        roots = self._roots = np.sqrt(steps.lengths)[:, None]
        self.alpha, self.beta, self.target, self.lower, self.upper = (
            (alpha[0], beta[0], target[0], lower.max(), upper.min()) if self._is_static else (
                values.repeat(control.shape[1])
                for values in (alpha, beta * roots, target * roots, lower * roots, upper * roots)))
        if self.grouped:
            self.beta = beta[0]

    def rows(self, u):
        return u[0] if self._is_static else np.hstack(u * self._roots[:, None])

    def slopes(self, by_step):
        return np.tensordot(self._lengths, by_step, 1) if self._is_static else self.rows(by_step)


def defects(steps, solution, state_units, reference):
    """How far `solution` is from each condition of optimality, by name.

    A field of the state is measured against its range, or its entry in `state_units` where that is
    more. `reference` is a control of the usual size. At the optimum the terms of the gradient
    cancel, and there they show their size.
    """
    problem, count, lengths = steps.problem, len(steps.lengths), steps.lengths
    read = [[control.read(frame) for frame in ([returned] * count if is_static else returned)]
            for control, returned, is_static
            in zip(steps.controls, solution.control, steps.is_static, strict=True)]
    u = [np.array([rows for rows, _ in frames]) for frames in read]
    given_y, given_p = (np.array([gathered(frame) for frame in frames])
                        for frames in (solution.state, solution.adjoint))
    nu = np.array(solution.constraint_multipliers, float)
    if not all(np.isfinite(values).all() for values in (*u, given_y, given_p, nu)):
        return {"finite values": np.inf}

    y, factors = steps.forward(u, given_y)
    y_size = [max(np.ptp(y[:, field]), unit)
              for field, unit in zip(steps.fields, state_units, strict=True)] @ steps.fields
    found = {"state": (abs(y - given_y) / y_size).max()}
    forces, penalty = np.zeros(count), 0
    if (gamma := problem.get("gamma")) is not None:
        lower, upper = (steps.at(steps.times[1:], bound, missing) for bound, missing
                        in zip(problem["state_bounds"], (-np.inf, np.inf), strict=True))
        mass = gathered(fd.assemble(fd.TestFunction(problem["state"].function_space()) * fd.dx))
        multiplier = np.array([gathered(frame) for frame in solution.state_multiplier])
        forces, excess = mass * multiplier, y[1:] - y[1:].clip(lower, upper)
        found["state bounds"] = (abs(gamma * multiplier - excess) / y_size).max()
        if gamma:
            penalty = lengths @ (given_y[1:] - given_y[1:].clip(lower, upper)) ** 2 @ mass / (
                2 * gamma)
        else:
            slack = np.where(forces > 0, upper - y[1:], np.where(forces < 0, y[1:] - lower, 0))
            found["sign of the state's multiplier"] = ratio(
                (lengths @ abs(forces * slack)).sum(),
                lengths @ abs(forces) @ y_size + abs(solution.objective))

    laws = [LawInTime(steps, k) for k in range(len(u))]
    usual_y, usual_factors = steps.forward(reference)
    sums, usual_sums = steps.sums(given_y, u), steps.sums(usual_y, reference)
    costs = dict(zip(("control", "sparsity"), sum(
        law.costs(law.rows(rows)) for law, rows in zip(laws, u, strict=True)), strict=True),
        misfit=sums[0], penalty=penalty)
    cost_size = sum(map(abs, costs.values())) + 1e-6 * abs(usual_sums[0])
    found["objective"] = ratio(abs(solution.objective - sum(costs.values())), cost_size)
    found["costs"] = max(ratio(abs(solution.costs[name] - costs[name]), cost_size)
                         for name in costs)
    for i, (value, (_, lower, upper)) in enumerate(zip(sums[1:], problem["constraints"],
                                                       strict=True)):
        lower, upper = float(lower), float(upper)
        size = abs(value) + abs(usual_sums[1 + i]) + min(abs(lower), abs(upper))
        found[f"constraint {i}"] = ratio(abs(value - np.clip(value, lower, upper)), size)
        # A multiplier is either too small to matter, or its own bound is met.
        found[f"multiplier of constraint {i}"] = min(
            ratio(abs(nu[i]) * size, cost_size + abs(usual_sums[0])),
            ratio(abs(value - (upper if nu[i] > 0 else lower)), size))

    p, through, direct = steps.backward(y, u, factors, np.append(1, nu), forces)
    usual_p, usual, _ = steps.backward(usual_y, reference, usual_factors, np.append(1, 0 * nu),
                                       np.zeros(count))
    weights = lengths[:, None] / factors[0].row_units
    found["adjoint"] = ratio(np.linalg.norm((p - given_p) * weights),
                             np.linalg.norm((abs(p) + abs(usual_p)) * weights))
    for k, (control, law) in enumerate(zip(steps.controls, laws, strict=True)):
        rows = law.rows(u[k])
        reach = max(abs(rows).max(), 1e-2 * abs(law.rows(reference[k])).max())
        terms = [law.slopes(through[k]), law.slopes(direct[k]), law.alpha * (rows - law.target)]
        size = sum(map(control.norm, [*terms, law.slopes(abs(usual[k]))]))
        found[f"bounds of control {k}"] = abs(rows - law.clip(rows)).max() / reach
        found[f"region of control {k}"] = ratio(max(beyond for _, beyond in read[k]),
                                                abs(u[k]).max())
        # An optimal control is a fixed point for any step. This one makes both terms of one size.
        step = reach / size
        found[f"law of control {k}"] = control.norm(
            rows - law.proximal(rows - step * sum(terms), step)) / reach
    return found


def objections(steps, solution, state_units, reference):
    """The conditions that fail, in words. There are none if the solution is optimal."""
    return [f"{name} off by {size:.1e}"
            for name, size in defects(steps, solution, state_units, reference).items()
            if not size <= TOLERANCE]
