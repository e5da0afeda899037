"""The paper's algebra, written out with dense NumPy matrices. It shares no code with fd_bddc."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag, null_space


def schur(K, interface):
    """The Schur complement onto the unknowns marked in `interface`."""
    i, g = ~interface, interface
    return K[g][:, g] - K[g][:, i] @ np.linalg.solve(K[i][:, i], K[i][:, g])


@dataclass
class Part:
    """A subdomain's matrices, of global size, and its stiffness matrix's diagonal."""

    K: np.ndarray
    stiffness: np.ndarray
    unknowns: np.ndarray


class Paper:
    """The symmetrised system on (y, p, u, μ), and its decomposition.

    `controls` lists (vertices, cell, active) for each control cell, in the order of the unknowns.
    `grid` has the vertices before they were moved to `x`, where moments are taken.
    """

    def __init__(self, x, grid, cells, part, controls, penalty, fixed, alpha, sigma):
        self.grid, self.nodes = grid, len(x)
        n, m = len(x), len(controls)
        self.size = 2 * n + 2 * m
        self.free = np.concatenate([~fixed, ~fixed, np.ones(2 * m, bool)])
        self.parts = [Part(np.zeros((self.size,) * 2), np.zeros(n), np.zeros(self.size, bool))
                      for _ in range(part.max() + 1)]
        for vertices, i in zip(cells, part, strict=True):
            inverse = np.linalg.inv(np.column_stack([np.ones(3), x[vertices]]))
            area = abs(1 / np.linalg.det(inverse)) / 2
            A, M = area * inverse[1:].T @ inverse[1:], area / 3 * np.eye(3)
            yp = np.concatenate([vertices, n + vertices])
            self.parts[i].K[np.ix_(yp, yp)] += np.block(
                [[M * (1 + penalty[vertices]), A + sigma * M], [A + sigma * M, 0 * M]])
            self.parts[i].stiffness[vertices] += A.diagonal()
            self.parts[i].unknowns[yp] = True
        for j, (vertices, cell, active) in enumerate(controls):
            edges = x[vertices[1:]] - x[vertices[0]]
            measure = np.sqrt(np.linalg.det(edges @ edges.T)) / len(edges)
            K, u, mu = self.parts[part[cell]].K, 2 * n + j, 2 * n + m + j
            K[n + vertices, u] = K[u, n + vertices] = -measure / len(vertices)
            K[np.ix_([u, mu], [u, mu])] = measure * np.array([[alpha, active],
                                                              [active, active - 1]])
            self.parts[part[cell]].unknowns[[u, mu]] = True
        self.K = sum(p.K for p in self.parts)
        self.sharers = np.array([p.unknowns[:n] & ~fixed for p in self.parts]).T
        self.interface = np.zeros(self.size, bool)
        self.interface[:2 * n] = np.tile(self.sharers.sum(axis=1) > 1, 2)

    def local_schur(self, i):
        own = self.parts[i].unknowns & self.free
        return schur(self.parts[i].K[own][:, own], self.interface[own])

    def restriction(self, i):
        return np.eye(self.interface.sum())[self.parts[i].unknowns[self.interface]]

    def weights(self, i):
        total = sum(p.stiffness for p in self.parts)
        return np.tile(self.parts[i].stiffness / total, 2)[self.interface[:2 * self.nodes]]

    def functionals(self, primal, natural):
        """Rows on the nodes, for a partition into rectangles. `natural` marks the free boundary."""
        count = self.sharers.sum(axis=1)
        corner = (count > 2) | ((count == 2) & natural & (primal == "moments"))
        rows = list(np.eye(self.nodes)[corner])
        for i, j in combinations(range(len(self.parts)), 2):
            edge = self.sharers[:, i] & self.sharers[:, j] & ~corner
            if edge.any() and primal != "corners":
                rows.append(1.0 * edge)
            if edge.sum() > 1 and primal == "moments":
                rows.append(edge * self.grid[:, self.grid[edge].std(axis=0).argmax()])
        return np.array(rows)

    def bddc(self, primal, natural):
        """W Ŝ⁻¹ Wᵀ, with Ŝ the broken operator on the space where the primal values agree."""
        C = np.kron(np.eye(2), self.functionals(primal, natural)[:, self.interface[:self.nodes]])
        R = [self.restriction(i) for i in range(len(self.parts))]
        starts = np.cumsum([0, *map(len, R)])
        jumps = []
        for row in C:
            holders = [i for i, r in enumerate(R) if np.allclose(r.T @ (r @ row), row)]
            for i, j in zip(holders, holders[1:], strict=False):
                jumps.append(np.zeros(starts[-1]))
                jumps[-1][starts[i]:starts[i + 1]] = R[i] @ row
                jumps[-1][starts[j]:starts[j + 1]] = -R[j] @ row
        basis = null_space(np.array(jumps))
        W = np.hstack([self.weights(i)[:, None] * r.T for i, r in enumerate(R)]) @ basis
        broken = block_diag(*(self.local_schur(i) for i in range(len(R))))
        return W @ np.linalg.solve(basis.T @ broken @ basis, W.T)

    def bnn(self):
        S = schur(self.K[self.free][:, self.free], self.interface[self.free])
        weights = [self.weights(i) for i in range(len(self.parts))]
        Z = np.hstack([np.kron(np.eye(2), np.ones((len(S) // 2, 1))) * w[:, None] for w in weights])
        Q = Z @ np.linalg.pinv(Z.T @ S @ Z, 1e-12) @ Z.T
        local = sum(W @ np.linalg.pinv(self.local_schur(i), 1e-12) @ W.T for i, W in
                    enumerate(w[:, None] * self.restriction(i).T for i, w in enumerate(weights)))
        balance = np.eye(len(S)) - S @ Q
        return Q + balance.T @ local @ balance

    def whole(self, interface_inverse):
        """The operator on all unknowns that uses this matrix in place of S⁻¹."""
        i, g = self.free & ~self.interface, self.interface
        P = np.diag(1.0 * ~self.free)
        P[np.ix_(i, i)] = np.linalg.inv(self.K[i][:, i])
        harmonic = np.eye(self.size)[:, g] - P * i @ self.K[:, g]
        return P + harmonic @ interface_inverse @ harmonic.T
