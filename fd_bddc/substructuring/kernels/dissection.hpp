// Nested dissection of a subdomain's interior. A plane splits the nodes, those below it that have
// a neighbour above it separate the two sides, and each side is ordered before the separator.
#pragma once
#include <cmath>

#include "pattern.hpp"
#include "tree.hpp"

class Dissection {
  // Smaller leaves store fewer numbers, but then the solves spend their time between the fronts.
  static constexpr int leaf_unknowns = 36;
  enum Side : char { outside, lower, separator, upper };

  const Pattern& pattern;
  const int dim, leaf_nodes;
  const double* coordinates;
  double spacing[3] = {};  // the summed extent of the edges along each axis
  std::vector<Side> side;
  std::vector<double> keys;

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

  bool touches(int node, Side wanted) const {
    bool found = false;
    pattern.for_neighbours(node, [&](int other) { found |= side[other] == wanted; });
    return found;
  }

  // Set `side` for these nodes.
  void split(const int* first, const int* last) {
    const int axis = longest_axis(first, last);
    keys.clear();
    for (const int* node = first; node != last; node++) keys.push_back(x(*node, axis));
    std::nth_element(keys.begin(), keys.begin() + keys.size() / 2, keys.end());
    // The allowance keeps a line of a grid together.
    const double median = keys[keys.size() / 2];
    const double plane = median + 1e-6 * spacing[axis] / pattern.columns.size();
    for (const int* node = first; node != last; node++)
      side[*node] = x(*node, axis) <= plane ? lower : upper;
    for (const int* node = first; node != last; node++)
      if (side[*node] == lower && touches(*node, upper)) side[*node] = separator;
    // Of high-order cells that the plane cuts, only the lower faces need to stay.
    for (const int* node = first; node != last; node++)
      if (side[*node] == separator && !touches(*node, lower)) side[*node] = upper;
  }

  void dissect(int* first, int* last) {
    if (last - first <= leaf_nodes) return ordering.add_group(0, first, last);
    split(first, last);
    int* middle = std::partition(first, last, [&](int node) { return side[node] == lower; });
    int* pivots = std::partition(middle, last, [&](int node) { return side[node] == upper; });
    for (int* node = first; node != last; node++) side[*node] = outside;
    if (middle == first || middle == pivots) return ordering.add_group(0, first, last);
    dissect(first, middle);
    dissect(middle, pivots);
    ordering.add_group(2, pivots, last);
  }

 public:
  Ordering ordering;

  // The first `interior` nodes are eliminated, and the others kept.
  Dissection(const Pattern& pattern, int interior, int fields, int dim, const double* coordinates)
      : pattern(pattern),
        dim(dim),
        leaf_nodes(std::max(leaf_unknowns / fields, 4)),
        coordinates(coordinates),
        side(pattern.row_start.size() - 1, outside) {
    for (int node = 0; node < interior; node += 1 + interior / 32)
      pattern.for_neighbours(node, [&](int other) {
        for (int axis = 0; axis < dim; axis++)
          spacing[axis] += std::fabs(x(node, axis) - x(other, axis));
      });
    std::vector<int> nodes(side.size());
    std::iota(nodes.begin(), nodes.end(), 0);
    dissect(nodes.data(), nodes.data() + interior);
    ordering.nodes.insert(ordering.nodes.end(), nodes.begin() + interior, nodes.end());
  }
};

// The tree in which each front takes the rows and columns of its pivots.
inline Tree tree_of(const Ordering& ordering, const Pattern& pattern) {
  return Tree(ordering, [&](int, const int* first, const int* last, auto add) {
    for (; first != last; first++) pattern.for_neighbours(*first, add);
  });
}
