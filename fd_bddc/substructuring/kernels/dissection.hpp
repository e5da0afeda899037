// Nested dissection of a subdomain. Its cells are halved recursively by planes, and an interior
// node is eliminated in the smallest part that holds all the cells around it.
#pragma once
#include <utility>

#include "shape.hpp"

class Dissection {
  static constexpr int leaf_unknowns = 54;
  Shape& shape;
  const Sizes sizes;
  const std::vector<double>& x;
  std::vector<double> centres;
  std::vector<int> cells, valence, count;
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

  // Append the fronts of these cells.
  void dissect(int* first, int* last) {
    std::vector<int> nodes = gather(first, last), complete, pivots, rest;
    for (int node : nodes) {
      (node < shape.interior && count[node] == valence[node] ? complete : rest).push_back(node);
      count[node] = 0;
    }
    const bool leaf = last - first <= 1 || int(nodes.size()) * sizes.nc <= leaf_unknowns;
    if (!leaf) {
      int* middle = cut(first, last, nodes, longest_axis(first, last));
      dissect(first, middle), dissect(middle, last);
    }
    for (int node : complete)
      if (std::exchange(valence[node], 0)) pivots.push_back(node);
    add_front(shape.fronts, leaf ? 0 : 2, pivots, rest, sizes.nc);
  }

  // A front takes the rows and columns of its pivots. The root takes those of the interface too.
  void find_entries(size_t index, const int* position) {
    const Front& front = shape.fronts[index];
    const int nc = sizes.nc;
    auto take = [&](int slot, int a, int b) {
      if (!assembled[slot]) shape.entries[index].push_back({slot, position[a], position[b]});
      assembled[slot] = true;
    };
    const int end = &front == &shape.fronts.back() ? front.unknowns.size() : front.pivots;
    for (int i = 0; i < end; i += nc) {
      const int a = front.unknowns[i] / nc;
      for (int slot = shape.row_start[a]; slot < shape.row_start[a + 1]; slot++) {
        take(slot, a * nc, shape.columns[slot] * nc);
        take(shape.mirror[slot], shape.columns[slot] * nc, a * nc);
      }
    }
  }

 public:
  // Fill in `shape.fronts` and `shape.entries`, given the coordinates of its nodes.
  Dissection(Shape& shape, Sizes sizes, const std::vector<double>& x)
      : shape(shape),
        sizes(sizes),
        x(x),
        cells(shape.cell_nodes.size() / sizes.nn),
        valence(shape.nodes),
        count(shape.nodes),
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
    dissect(cells.data(), cells.data() + cells.size());
    shape.entries.resize(shape.fronts.size());
    link_fronts(shape.fronts, shape.nodes * sizes.nc,
                [&](size_t index, const int* position) { find_entries(index, position); });
  }
};
