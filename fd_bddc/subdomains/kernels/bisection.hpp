// Recursive coordinate bisection of a mesh's vertices.
//
// Lengths are measured in cells, so that the parts of a graded or stretched mesh are about as many
// cells across in each direction. A sample of the vertices decides each cut. Where cells grow away
// from a point, a sphere around it may cut fewer of them than any plane, and is then taken.
#pragma once
#include <cmath>
#include <numeric>

#include "binding.hpp"

class Bisection {
  static constexpr int most_samples = 256;
  // A cut is a level set of one coordinate, or of this one: the distance from `finest`.
  static constexpr int radial = 3;
  // Below this ratio of the largest cell to the smallest, planes cut well enough.
  static constexpr double graded = 6;
  struct Vertex {
    double x[3];
    int number, cell;  // one of the cells around it
  };
  struct Sample {
    double key, cell_width;
    bool operator<(const Sample& other) const { return key < other.key; }
  };
  const In<double, 2> x;
  const In<int, 2> cell_vertices;
  std::vector<Vertex> vertices, spare;
  std::vector<const Vertex*> chosen;
  std::vector<Sample> samples[radial + 1];
  double finest[3];
  double vertices_each;

  double key(const double* point, int axis) const {
    if (axis != radial) return point[axis];
    double square = 0;
    for (size_t i = 0; i < x.columns; i++)
      square += (point[i] - finest[i]) * (point[i] - finest[i]);
    return std::sqrt(square);
  }

  void choose_samples(const Vertex* first, const Vertex* last) {
    const size_t n = last - first;
    const size_t count = std::min<size_t>(n, n > 16384 ? 8 * most_samples : most_samples);
    chosen.clear();
    // The irregular offset keeps the stride out of step with the rows of a structured mesh.
    for (size_t i = 0; i < count; i++) chosen.push_back(first + (i * n + i * i * 7919 % n) / count);
  }

  void measure_samples(int axis) {
    samples[axis].clear();
    for (const Vertex* vertex : chosen) {
      double low = INFINITY, high = -INFINITY;
      for (size_t a = 0; a < cell_vertices.columns; a++) {
        const double value = key(x[cell_vertices[vertex->cell][a]], axis);
        low = std::min(low, value);
        high = std::max(high, value);
      }
      samples[axis].push_back({key(vertex->x, axis), high - low});
    }
  }

  // Set `finest` to the sample in the smallest cell. False if the others are not much larger.
  bool find_finest() {
    double smallest = INFINITY, largest = 0;
    for (size_t i = 0; i < chosen.size(); i++) {
      double size = 0;
      for (size_t axis = 0; axis < x.columns; axis++) size += samples[axis][i].cell_width;
      if (size < smallest) std::copy_n(chosen[i]->x, 3, finest);
      smallest = std::min(smallest, size);
      largest = std::max(largest, size);
    }
    return largest > graded * smallest;
  }

  // How many layers of cells lie across an axis: the number of vertices over the number on one cut,
  // on average over the cuts through the middle half of them.
  double layers(int axis) {
    auto& sorted = samples[axis];
    const auto first = sorted.begin() + sorted.size() / 4,
               last = sorted.end() - sorted.size() / 4 - 1;
    std::nth_element(sorted.begin(), first, sorted.end());
    std::nth_element(first + 1, last, sorted.end());
    double widths = 0;
    for (auto sample = first; sample <= last; ++sample) widths += sample->cell_width;
    return widths > 0 ? (last->key - first->key) * (last - first + 1) / widths : 0;
  }

  // The share of the parts that goes below a cut across the longest of these widths. If the parts
  // were cubes they would stand in slabs, and the cut runs between the two middle ones.
  static double share_below(const double* widths, int parts) {
    const double longest = *std::max_element(widths, widths + 3);
    double volume = 1;
    int dim = 0;
    for (int axis = 0; axis < 3; axis++)
      if (widths[axis] * parts > longest) {
        volume *= widths[axis] / longest;
        dim++;
      }
    const double ideal = std::pow(parts / volume, 1. / std::max(dim, 1));
    const int slabs = std::clamp<double>(std::round(ideal), 2, parts);
    return std::round(double(parts) * (slabs / 2) / slabs) / parts;
  }

  // Returns the first vertex beyond the cut. Those on each side keep their order.
  Vertex* cut(Vertex* first, Vertex* last, int parts) {
    choose_samples(first, last);
    double widths[radial + 1] = {};
    for (size_t axis = 0; axis < x.columns; axis++) measure_samples(axis);
    if (find_finest()) {
      measure_samples(radial);
      widths[radial] = layers(radial);
    }
    for (size_t axis = 0; axis < x.columns; axis++) widths[axis] = layers(axis);
    const int axis = std::max_element(widths, widths + radial + 1) - widths;
    const double share = axis == radial ? double(parts / 2) / parts : share_below(widths, parts);
    auto& sorted = samples[axis];
    const auto quantile = sorted.begin() + size_t(share * sorted.size());
    std::nth_element(sorted.begin(), quantile, sorted.end());
    // The allowance keeps a line of vertices together, whatever their round-off.
    const double level = quantile->key - 1e-6 * quantile->cell_width;

    Vertex *lower = first, *upper = spare.data();
    for (Vertex* vertex = first; vertex != last; vertex++) {
      const bool below = key(vertex->x, axis) < level;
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
  // the near side of each cut. Splitting the cells by their centres would give a jagged, double
  // one.
  void split(const int* first, const int* last, double cells_each, Out<int> part) {
    vertices.clear();
    const int seen = labels++;
    for (const int* cell = first; cell != last; cell++)
      for (size_t a = 0; a < cell_vertices.columns; a++)
        if (const int number = cell_vertices[*cell][a];
            std::exchange(label[number], seen) != seen) {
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
