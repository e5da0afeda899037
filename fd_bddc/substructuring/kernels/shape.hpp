// A subdomain without its matrix: cells, sparsity and elimination tree. It knows no operator and no
// constraint. Subdomains that are translates of each other have the same Shape.
#pragma once
#include "dissection.hpp"

struct Shape {
  // What defines a shape. Interior nodes come first.
  int nodes = 0, interior = 0, fields = 1;
  Packed cell_nodes, cell_sizes;
  std::vector<int> fixed;  // local unknowns with a Dirichlet condition
  Packed late;             // nodes that are eliminated after the others of their front
  uint64_t hash = 0;

  // What `analyse` derives from it.
  Pattern pattern;
  Tree tree;
  // `fixed` for a matrix on the first half of the fields, and whether the second half has the same.
  std::vector<int> state_fixed;
  bool halves_are_fixed_alike = false;

  int interface() const { return nodes - interior; }
  int cells() const { return cell_sizes.size(); }
  size_t slots() const { return pattern.columns.size(); }
  const std::vector<int>& fixed_among(int n) const { return n == fields ? fixed : state_fixed; }

  // For each node, whether it is late.
  NOINLINE bool* mark_late(bool* marks) const {
    const Unpacked listed(late);
    std::fill_n(marks, nodes, false);
    for (size_t i = 0; i < late.size(); i++) marks[listed[i]] = true;
    return marks;
  }

  // The coordinates of the nodes only guide the dissection.
  void analyse(int dim, const double* coordinates) {
    pattern = Pattern(nodes, cells(), Unpacked(cell_sizes), Unpacked(cell_nodes));
    const Graph graph(pattern);
    Dissection dissection(graph, interior, fields, dim, coordinates);
    if (late.size()) dissection.ordering.put_last(mark_late(Scratch<bool>(nodes)));
    tree = tree_of(dissection.ordering, graph);

    if (fields % 2) return;
    const int half = fields / 2;
    std::vector<int> adjoint_fixed;
    for (int unknown : fixed)
      (unknown % fields < half ? state_fixed : adjoint_fixed)
          .push_back(unknown / fields * half + unknown % half);
    halves_are_fixed_alike = state_fixed == adjoint_fixed;
  }

  bool operator==(const Shape& other) const {
    return interior == other.interior && cell_nodes == other.cell_nodes && fixed == other.fixed &&
           late == other.late;
  }
};
