"""Solves linear systems that are drawn at random, and judges each against MUMPS.

    ./run python tests/draws.py [COUNT [FIRST_SEED [quick]]]

It also runs under mpiexec. A seed gives the same mesh, operator and options on any number of ranks.
With `quick` it draws as test_draws.py does, from fewer elements.
"""

import argparse
import gc
import sys
from collections import Counter
from dataclasses import dataclass

import firedrake as fd
import linear_systems as systems
import numpy as np
from firedrake.petsc import PETSc

#: Each is a dimension, whether the cells are simplices, and a degree.
QUICK_ELEMENTS = [(2, True, 1), (2, True, 1), (2, True, 2), (3, True, 1), (3, True, 1)]
ELEMENTS = [*QUICK_ELEMENTS, *QUICK_ELEMENTS, (2, True, 3), (2, False, 1), (2, False, 2),
            (3, True, 2), (3, False, 1)]
OPERATORS = ["diffusion", "elasticity", "elasticity", "Helmholtz", "two fields", "four fields"]
#: Only "right" and "refused" pass.
OUTCOMES = ("right", "refused", "WRONG", "REFUSED BY DEFAULT", "UNCLEAR ERROR")


class Draw:
    """A system and the options for it. `words` says what was drawn."""

    def __init__(self, seed, elements=ELEMENTS):
        self.seed, self.rng, self.words = seed, np.random.default_rng(seed), []
        self.dimension, self.simplices, self.degree = self.either(*elements)
        self.operator = self.either(*OPERATORS)
        self.words.append(f"{self.operator} of degree {self.degree}")
        self.mesh = self._mesh()
        self.system = self._system()
        self.parameters, self.partition, method = self._options()
        #: The default method must solve all but Helmholtz's equation, on any subdomains.
        self.may_refuse = self.operator == "Helmholtz" or bool(set(method.values()) - {"auto"})

    def either(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def named(self, name, value):
        self.words.append(f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}")
        return value

    def power(self, name, lowest, highest):
        return self.named(name, 10 ** self.rng.uniform(lowest, highest))

    def _mesh(self):
        rng, dimension = self.rng, self.dimension
        # A thick body, or one with some sides of 1 to 3 cells: a strip, a plate or a beam.
        thin = rng.integers(dimension)
        longest = {(2, 0): 36, (2, 1): 90, (3, 0): 9, (3, 1): 18, (3, 2): 45}[dimension, thin]
        longest = max(longest // self.degree, 4)
        counts = np.concatenate([rng.integers(longest // 3 + 1, longest + 1, dimension - thin),
                                 rng.integers(1, 4, thin)])
        if rng.random() < 0.2:  # Marker 1 is then not always at a narrow end.
            counts = rng.permutation(counts)
        self.has_inner_nodes = counts.min() * self.degree > 1
        lengths = counts / counts.max() * rng.uniform(0.6, 1.6, dimension)
        kind = self.either("grid", "turned grid", *["unstructured", "turned unstructured"]
                           * self.simplices)
        self.named(kind if self.simplices else f"tensor-product {kind}", "x".join(map(str, counts)))
        move = systems.rotation(dimension, self.seed) if "turned" in kind else None
        if "unstructured" in kind:
            return systems.unstructured(counts, lengths, self.seed, move=move)
        mesh = systems.grid(counts, lengths, self.simplices)
        if move:
            x = mesh.coordinates.dat.data_with_halos
            x[:] = move(x)
        return mesh

    def _pattern(self, shortest=4, longest=20):
        """A function of the coordinates with values in [−1, 1], as patches across the mesh."""
        waves = self.rng.normal(size=(2, self.dimension)) * self.rng.uniform(shortest, longest)
        shifts = self.rng.uniform(0, 6, (2, 1))
        return lambda *x: np.sin(waves @ np.array(x) + shifts).prod(axis=0)

    def _coefficient(self, largest):
        """Constant, in two materials, or changing from cell to cell, in any unit."""
        kind = self.named("coefficient", self.either("constant", "constant", "patches", "rough"))
        unit = self.either(1, 1, 1e-6, 1e9) if "fields" not in self.operator else 1
        self.words += [f"unit {unit:g}"] * (unit != 1)
        if kind == "constant":
            return unit, unit
        contrast = self.power("contrast", 1, largest if kind == "patches" else largest / 2)
        if kind == "patches":
            pattern = self._pattern()
            return lambda *x: unit * np.where(pattern(*x) > 0.2, contrast, 1), unit
        pattern = self._pattern(1e3, 1e4)
        return lambda *x: unit * contrast ** abs(pattern(*x)), unit

    def _system(self):
        mesh, degree = self.mesh, self.degree
        holds = ["one side", "one side", "nothing", *["all sides"] * int(self.has_inner_nodes)]
        held = self.named("held at", self.either(*holds))
        kappa, unit = self._coefficient(6 if self.operator == "diffusion" else 3)
        singular = False
        if self.operator == "diffusion":
            sigma = self.either(0, 1) and self.power("sigma", -2, 3)
            a, singular = systems.diffusion(mesh, degree, kappa, unit * sigma), not sigma
        elif self.operator == "Helmholtz":
            a = systems.diffusion(mesh, degree, kappa, -unit * self.power("k^2", 0, 3.5))
        elif self.operator == "elasticity":
            a, singular = systems.elasticity(mesh, degree, kappa, self.power("lame", -1, 1.5)), True
        else:
            a = self._newton_system(kappa, floating=held == "nothing")
        V = systems.space_of(a)
        if held == "nothing":
            return systems.System(a, kernel=systems.motions(V) if singular else [])
        near = self.operator == "elasticity" and self.named("near_nullspace", self.either(0, 0, 1))
        return systems.System(a, systems.fixed(a, 1 if held == "one side" else "on_boundary"),
                              near_kernel=systems.motions(V) if near else [])

    def _newton_system(self, kappa, floating):
        active, observed = self._pattern(), self._pattern()
        # A floating system is regular only if some cell is observed and some control is free.
        level = self.named("active above", 2 if floating else self.either(-2, -0.3, 0.3, 2))
        weight = self.named("weight of the misfit in patches",
                            self.either(1, 1, 1e4, 1 if floating else 0))
        return systems.newton_system(
            self.mesh, self.degree, 2 if self.operator == "two fields" else 4, kappa,
            self.power("alpha", -8, 0), lambda *x: active(*x) > level,
            lambda *x: np.where(observed(*x) > 0, weight, 1))

    def _options(self):
        way = self.named("iterating on the", self.either(*systems.WAYS))
        primal = [{"fd_bddc_primal": name} for name in ("corners", "edges", "moments")]
        method = self.either({}, {}, {}, {}, {"fd_bddc_type": "bnn"}, *primal)
        if "fields" in self.operator and "fd_bddc_type" not in method and self.rng.random() < 0.6:
            method |= {"fd_bddc_local": self.either("coupled", "decoupled", "auto")}
        options = method | {"mat_type": self.either("matfree", "matfree", "aij")}
        subdomains, partition = self.either("default", "size", "size", "size", "by hand"), None
        if subdomains == "size":
            options["fd_bddc_subdomain_size"] = self.either(1, 2, 2, 3, 3, 4, 4, 6, 8)
        elif subdomains == "by hand":
            pattern = self._pattern()
            partition = systems.by_cell(self.mesh, lambda *x: np.floor(2 * pattern(*x)) + 2)
            self.words.append("subdomains by hand")
        self.words += [f"{key} {value}" for key, value in options.items()]
        return systems.WAYS[way] | options, partition, method


@dataclass
class Verdict:
    draw: Draw
    outcome: str
    detail: str

    @property
    def passed(self):
        return self.outcome in OUTCOMES[:2]

    def __str__(self):
        return (f"seed {self.draw.seed}: {self.outcome}: {self.detail}\n"
                f"    {', '.join(self.draw.words)}")


def judge(draw):
    tolerance = draw.system.tolerance
    try:
        error = draw.system.error(draw.parameters, draw.partition)
    except Exception as failure:
        outcome = ("UNCLEAR ERROR" if not systems.is_clear(failure) else
                   "refused" if draw.may_refuse else "REFUSED BY DEFAULT")
        cause = systems.cause_of(failure)
        # An error must be the same on every rank.
        if len(set(fd.COMM_WORLD.allgather(outcome))) > 1:
            outcome = "UNCLEAR ERROR"
        return Verdict(draw, outcome, f"{type(cause).__name__}: {' '.join(str(cause).split())}")
    return Verdict(draw, "right" if error <= tolerance else "WRONG",
                   f"error {error:.1e}, tolerance {tolerance:.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    parser.add_argument("elements", nargs="?", choices=("all", "quick"), default="all")
    arguments = parser.parse_args()
    counts, failed = Counter(), []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        verdict = judge(Draw(seed, QUICK_ELEMENTS if arguments.elements == "quick" else ELEMENTS))
        counts[verdict.draw.operator, verdict.outcome] += 1
        if not verdict.passed:
            failed.append(seed)
        if not verdict.passed or arguments.count == 1:
            PETSc.Sys.Print(verdict)
        if seed % 20 == 0:
            gc.collect()
            PETSc.garbage_cleanup(fd.COMM_WORLD)
    PETSc.Sys.Print(f"\n| operator | {' | '.join(OUTCOMES)} |\n" + "| --- " * 6 + "|")
    for operator in dict.fromkeys(OPERATORS):
        cells = " | ".join(str(counts[operator, outcome]) for outcome in OUTCOMES)
        PETSc.Sys.Print(f"| {operator} | {cells} |")
    PETSc.Sys.Print(f"\n{len(failed)} of {arguments.count} draws failed. Their seeds: {failed}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
