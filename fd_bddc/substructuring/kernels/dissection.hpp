// Nested dissection of a subdomain's interior. A plane splits the nodes, those below it that have
// a neighbour above it separate the two sides, and each side is ordered before the separator.
#pragma once
#include <cmath>

#include "direct/tree.hpp"
#include "pattern.hpp"

class Dissection {
  // Smaller leaves store fewer numbers, but then the solves spend their time between the fronts.
  static constexpr int leaf_unknowns = 36;
  enum Side : char { outside = 0, lower = 1, separator = 2, upper = 4 };

  const Graph& graph;
  const int dim, leaf_nodes;
  const double* coordinates;
  double spacing[3] = {};  // the summed extent of the edges along each axis
  Scratch<Side> side;
  Scratch<double> keys;
  Scratch<int> unsorted;

  double x(int node, int axis) const { return coordinates[size_t(node) * dim + axis]; }

  // The axis along which the nodes stand in most layers, whatever the aspect ratio of the cells.
  int longest_axis(const int* first, const int* last) const {
    int best = 0;
    double most = 0;
    for (int axis = 0; axis < dim; axis++) {
      double sum = 0, squares = 0;
      for (const int* node = first; node != last; node++) {
        const double offset = x(*node, axis) - x(*first, axis);
        sum += offset;
        squares += offset * offset;
      }
      const double spread = squares - sum * sum / (last - first);
      if (spacing[axis] > 0 && spread > most * spacing[axis] * spacing[axis]) {
        most = spread / (spacing[axis] * spacing[axis]);
        best = axis;
      }
    }
    return best;
  }

  // Whether a node has a neighbour on that side.
  bool touches(int node, Side wanted) const {
    int sides = 0;
    for (const int *other = graph.begin(node), *end = graph.end(node); other != end; other++)
      sides |= side[*other];
    return sides & wanted;
  }

  // Cut these nodes at the median of their longest axis, and set the `side` of each.
  void split(const int* first, const int* last) {
    const int axis = longest_axis(first, last), n = last - first;
    for (int i = 0; i < n; i++) keys[i] = x(first[i], axis);
    std::nth_element<double*>(keys, keys + n / 2, keys + n);
    // The allowance keeps a line of a grid together.
    const double plane = keys[n / 2] + 1e-6 * spacing[axis] / graph.row_start[graph.nodes];
    for (const int* node = first; node != last; node++)
      side[*node] = x(*node, axis) <= plane ? lower : upper;
    for (const int* node = first; node != last; node++)
      if (side[*node] == lower && touches(*node, upper)) side[*node] = separator;
    // Of high-order cells that the plane cuts, only the lower faces need to stay.
    for (const int* node = first; node != last; node++)
      if (side[*node] == separator && !touches(*node, lower)) side[*node] = upper;
  }

  NOINLINE void dissect(int* first, int* last) {
    const int n = last - first;
    if (n <= leaf_nodes) return ordering.add_group(0, first, last);
    split(first, last);
    int sizes[upper + 1] = {};
    for (int i = 0; i < n; i++) sizes[side[unsorted[i] = first[i]]]++;
    int *middle = first + sizes[lower], *pivots = middle + sizes[upper], *next[upper + 1];
    next[lower] = first, next[upper] = middle, next[separator] = pivots;
    for (int i = 0; i < n; i++) *next[std::exchange(side[unsorted[i]], outside)]++ = unsorted[i];
    if (middle == first || middle == pivots) return ordering.add_group(0, first, last);
    dissect(first, middle);
    dissect(middle, pivots);
    ordering.add_group(2, pivots, last);
  }

 public:
  Ordering ordering;

  // The first `interior` nodes are eliminated, and the others kept.
  Dissection(const Graph& graph, int interior, int fields, int dim, const double* coordinates)
      : graph(graph),
        dim(dim),
        leaf_nodes(std::max(leaf_unknowns / fields, 4)),
        coordinates(coordinates),
        side(graph.nodes),
        keys(interior),
        unsorted(interior) {
    for (int node = 0; node < interior; node += 1 + interior / 32)
      for (const int* other = graph.begin(node); other != graph.end(node); other++)
        for (int axis = 0; axis < dim; axis++)
          spacing[axis] += std::fabs(x(node, axis) - x(*other, axis));
    Scratch<int> nodes(graph.nodes);
    for (int node = 0; node < graph.nodes; node++) nodes[node] = node, side[node] = outside;
    dissect(nodes, nodes + interior);
    ordering.keep(nodes + interior, nodes + graph.nodes);
  }
};

// The tree in which each front takes the rows and columns of its pivots.
NOINLINE inline Tree tree_of(const Ordering& ordering, const Graph& graph) {
  return Tree(ordering, [&](int, const int* first, const int* last, Tree::Add add) {
    for (; first != last; first++) add(graph.begin(*first), graph.end(*first));
  });
}
