// Nested dissection of a subdomain. Its cells are halved recursively by planes, and an interior
// node is eliminated in the smallest part that holds all the cells around it.
#pragma once
#include "shape.hpp"

class Dissection {
  static constexpr int leaf_unknowns = 54;
  Shape& shape;
  const Sizes sizes;
  const std::vector<double>& x;
  std::vector<double> centres;
  std::vector<int> cells, valence, count, position;
  std::vector<bool> assembled;

  // The nodes of some cells. Leaves in `count` how many of these cells meet at each.
  std::vector<int> gather(const int* first, const int* last) {
    std::vector<int> nodes;
    for (; first != last; first++)
      for (int a = 0; a < sizes.nn; a++) {
        const int node = shape.cell_nodes[*first * sizes.nn + a];
        if (!count[node]++) nodes.push_back(node);
      }
    return nodes;
  }

  // Cut through the node nearest to the mean centre, so that a grid is cut along a grid line.
  int* cut(int* first, int* last, const std::vector<int>& nodes, int axis) {
    auto centre = [&](int cell) { return centres[cell * sizes.dim + axis]; };
    double mean = 0, plane = INFINITY;
    for (int* cell = first; cell != last; cell++) mean += centre(*cell) / (last - first);
    for (int node : nodes)
      if (std::fabs(x[node * sizes.dim + axis] - mean) < std::fabs(plane - mean))
        plane = x[node * sizes.dim + axis];
    int* middle = std::partition(first, last, [&](int cell) { return centre(cell) < plane; });
    if (4 * std::min(middle - first, last - middle) >= last - first) return middle;
    middle = first + (last - first) / 2;
    std::nth_element(first, middle, last, [&](int a, int b) { return centre(a) < centre(b); });
    return middle;
  }

  // The axis across which the cells are most numerous, whatever their aspect ratio.
  int longest_axis(const int* first, const int* last) {
    int best = 0;
    double most = 0;
    for (int axis = 0; axis < sizes.dim; axis++) {
      double low = INFINITY, high = -INFINITY, widths = 0;
      for (const int* cell = first; cell != last; cell++) {
        const double centre = centres[*cell * sizes.dim + axis];
        low = std::min(low, centre), high = std::max(high, centre);
        widths +=
            std::fabs(x[shape.cell_nodes[*cell * sizes.nn] * sizes.dim + axis] - centre) +
            std::fabs(x[shape.cell_nodes[(*cell + 1) * sizes.nn - 1] * sizes.dim + axis] - centre);
      }
      if (high - low > most * widths) most = (high - low) / widths, best = axis;
    }
    return best;
  }

  // Append the fronts of these cells. Returns the nodes that they leave to the parent.
  std::vector<int> dissect(int* first, int* last, bool root) {
    const int nc = sizes.nc;
    std::vector<int> nodes = gather(first, last), pivots, rest;
    std::vector<bool> complete;
    for (int node : nodes) {
      complete.push_back(node < shape.interior && count[node] == valence[node]);
      count[node] = 0;
    }

    std::vector<int> passed[2];
    int child[2];
    Front front;
    if (last - first > 1 && int(nodes.size()) * nc > leaf_unknowns) {
      int* bounds[] = {first, cut(first, last, nodes, longest_axis(first, last)), last};
      for (int c = 0; c < 2; c++) {
        passed[c] = dissect(bounds[c], bounds[c + 1], false);
        child[c] = shape.fronts.size() - 1;
      }
      front.children = 2;
    }
    for (size_t i = 0; i < nodes.size(); i++)
      if (!assembled[shape.diagonal[nodes[i]]]) (complete[i] ? pivots : rest).push_back(nodes[i]);
    std::sort(rest.begin(), rest.end());

    for (auto* list : {&pivots, &rest})
      for (int node : *list) {
        position[node] = front.unknowns.size();
        for (int f = 0; f < nc; f++) front.unknowns.push_back(node * nc + f);
      }
    front.pivots = pivots.size() * nc;
    for (int c = 0; c < front.children; c++)
      for (int node : passed[c])
        for (int f = 0; f < nc; f++) shape.fronts[child[c]].in_parent.push_back(position[node] + f);

    auto take = [&](int slot, int a, int b) {
      if (!assembled[slot]) front.entries.push_back({slot, position[a], position[b]});
      assembled[slot] = true;
    };
    if (root) pivots.insert(pivots.end(), rest.begin(), rest.end());
    for (int a : pivots)
      for (int slot = shape.row_start[a]; slot < shape.row_start[a + 1]; slot++) {
        take(slot, a, shape.columns[slot]);
        take(shape.mirror[slot], shape.columns[slot], a);
      }
    shape.fronts.push_back(std::move(front));
    return rest;
  }

 public:
  // Fill in `shape.fronts`, given the coordinates of its nodes.
  Dissection(Shape& shape, Sizes sizes, const std::vector<double>& x)
      : shape(shape),
        sizes(sizes),
        x(x),
        cells(shape.cell_nodes.size() / sizes.nn),
        valence(shape.nodes),
        count(shape.nodes),
        position(shape.nodes),
        assembled(shape.columns.size()) {
    std::iota(cells.begin(), cells.end(), 0);
    centres.resize(cells.size() * sizes.dim);
    for (int cell : cells)
      for (int a = 0; a < sizes.nn; a++) {
        const int node = shape.cell_nodes[cell * sizes.nn + a];
        valence[node]++;
        for (int axis = 0; axis < sizes.dim; axis++)
          centres[cell * sizes.dim + axis] += x[node * sizes.dim + axis] / sizes.nn;
      }
    dissect(cells.data(), cells.data() + cells.size(), true);
  }
};
