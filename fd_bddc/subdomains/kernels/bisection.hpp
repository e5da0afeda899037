// Recursive coordinate bisection of a mesh's vertices.
//
// Lengths are measured in cells, so that the parts of a graded or stretched mesh are about as many
// cells across in each direction. A sample of the vertices decides each cut.
#pragma once
#include <cmath>
#include <numeric>

#include "binding.hpp"

class Bisection {
  static constexpr int most_samples = 256;
  struct Vertex {
    double x[3];
    int number, cell;  // one of the cells around it
  };
  struct Sample {
    double x, cell_width;
    bool operator<(const Sample& other) const { return x < other.x; }
  };
  const In<double, 2> x;
  const In<int, 2> cell_vertices;
  std::vector<Vertex> vertices, spare;
  std::vector<Sample> samples[3];
  double vertices_each;

  void take_samples(const Vertex* first, const Vertex* last) {
    const size_t n = last - first, count = std::min<size_t>(n, n > 16384 ? 8 * most_samples : most_samples);
    for (size_t axis = 0; axis < x.columns; axis++) samples[axis].clear();
    for (size_t i = 0; i < count; i++) {
      // The irregular offset keeps the stride out of step with the rows of a structured mesh.
      const Vertex& vertex = first[(i * n + i * i * 7919 % n) / count];
      for (size_t axis = 0; axis < x.columns; axis++) {
        double low = INFINITY, high = -INFINITY;
        for (size_t a = 0; a < cell_vertices.columns; a++) {
          low = std::min(low, x[cell_vertices[vertex.cell][a]][axis]);
          high = std::max(high, x[cell_vertices[vertex.cell][a]][axis]);
        }
        samples[axis].push_back({vertex.x[axis], high - low});
      }
    }
  }

  // In how many layers of cells the middle half of the samples stand along an axis.
  double layers(int axis) {
    auto& sorted = samples[axis];
    const auto first = sorted.begin() + sorted.size() / 4, last = sorted.end() - sorted.size() / 4 - 1;
    std::nth_element(sorted.begin(), first, sorted.end());
    std::nth_element(first + 1, last, sorted.end());
    double widths = 0;
    for (auto sample = first; sample <= last; ++sample) widths += sample->cell_width;
    return widths > 0 ? (last->x - first->x) * (last - first + 1) / widths : 0;
  }

  // Returns the first vertex beyond the cut. Those on each side keep their order.
  Vertex* cut(Vertex* first, Vertex* last, int parts) {
    take_samples(first, last);
    double widths[3] = {};
    for (size_t axis = 0; axis < x.columns; axis++) widths[axis] = layers(axis);
    const int axis = std::max_element(widths, widths + 3) - widths;

    // If the parts were cubes, they would stand in this many slabs. Cut between two of them.
    double volume = 1;
    int dim = 0;
    for (double width : widths)
      if (width * parts > widths[axis]) {
        volume *= width / widths[axis];
        dim++;
      }
    const int slabs = std::clamp<double>(std::round(std::pow(parts / volume, 1. / std::max(dim, 1))), 2, parts);
    const double share = std::round(double(parts) * (slabs / 2) / slabs) / parts;
    auto& sorted = samples[axis];
    const auto quantile = sorted.begin() + size_t(share * sorted.size());
    std::nth_element(sorted.begin(), quantile, sorted.end());
    // The allowance keeps a line of vertices together, whatever their round-off.
    const double plane = quantile->x - 1e-6 * quantile->cell_width;

    Vertex *lower = first, *upper = spare.data();
    for (Vertex* vertex = first; vertex != last; vertex++) {
      const bool below = vertex->x[axis] < plane;
      *lower = *upper = *vertex;
      lower += below;
      upper += !below;
    }
    std::copy(spare.data(), upper, lower);
    return lower == first ? first + (last - first) / 2 : lower;
  }

  void bisect(Vertex* first, Vertex* last) {
    const int parts = std::lround((last - first) / vertices_each);
    if (parts >= 2 && last - first >= 2) {
      Vertex* middle = cut(first, last, parts);
      bisect(first, middle);
      bisect(middle, last);
    } else {
      for (; first != last; first++) label[first->number] = labels;
      labels++;
    }
  }

  std::vector<int> label;  // of each vertex
  int labels = 0;

 public:
  Bisection(In<double, 2> x, In<int, 2> cell_vertices)
      : x(x), cell_vertices(cell_vertices), label(x.rows, -1) {}

  // Split some cells into new parts of about `cells_each`.
  //
  // A cell joins the last of its vertices' parts. The interface is then one layer of vertices, on
  // the near side of each cut. Splitting the cells by their centres would give a jagged, double one.
  void split(const int* first, const int* last, double cells_each, Out<int> part) {
    vertices.clear();
    const int seen = labels++;
    for (const int* cell = first; cell != last; cell++)
      for (size_t a = 0; a < cell_vertices.columns; a++)
        if (const int number = cell_vertices[*cell][a]; std::exchange(label[number], seen) != seen) {
          vertices.push_back({{}, number, *cell});
          std::copy_n(x[number], x.columns, vertices.back().x);
        }
    spare.resize(vertices.size() + 1);
    vertices_each = vertices.size() / std::max(std::round((last - first) / cells_each), 1.);
    bisect(vertices.data(), vertices.data() + vertices.size());
    for (const int* cell = first; cell != last; cell++) {
      part[*cell] = 0;
      for (size_t a = 0; a < cell_vertices.columns; a++)
        part[*cell] = std::max(part[*cell], label[cell_vertices[*cell][a]]);
    }
  }
};
