// A subdomain without its numbers: cells, sparsity, elimination tree and primal constraints.
// Subdomains that are translates of each other have the same Shape.
#pragma once
#include "dissection.hpp"
#include "keys.hpp"
#include "primal_basis.hpp"
#include "tolerances.hpp"

struct Shape {
  // What defines a shape. Interior nodes come first.
  int nodes = 0, interior = 0;
  CellList cells;
  std::vector<int> fixed;  // local unknowns with a Dirichlet condition
  std::vector<bool> late;  // nodes that are eliminated after the others of their front
  CellList classes;        // the interface nodes of each class, counted along the interface
  std::vector<Constraint> constraints;

  // What `analyse` derives from it.
  Pattern pattern;
  Tree tree;
  PrimalBasis basis;

  int interface() const { return nodes - interior; }

  // The coordinates of the nodes only guide the dissection.
  void analyse(int fields, int dim, const double* coordinates) {
    pattern = Pattern(nodes, cells);
    Ordering ordering = Dissection(pattern, interior, fields, dim, coordinates).ordering;
    ordering.put_last([&](int node) { return late[node]; });
    tree = tree_of(ordering, pattern);
    basis = PrimalBasis({late.begin() + interior, late.end()}, constraints);
  }

  uint64_t hash() const {
    uint64_t h = mix(mix(hash_of(cells.nodes), hash_of(fixed)), interior);
    for (auto& c : constraints)
      for (double w : c.weights) h = mix(h, quantise(w));
    return h;
  }

  bool operator==(const Shape& other) const {
    auto close = [](double a, double b) { return std::fabs(a - b) < tolerance::same_weight; };
    auto same = [&](const Constraint& a, const Constraint& b) {
      return a.nodes == b.nodes &&
             std::equal(a.weights.begin(), a.weights.end(), b.weights.begin(), close);
    };
    return interior == other.interior && cells == other.cells && fixed == other.fixed &&
           late == other.late && classes == other.classes &&
           std::equal(constraints.begin(), constraints.end(), other.constraints.begin(),
                      other.constraints.end(), same);
  }
};
