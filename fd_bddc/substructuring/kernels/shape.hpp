// A subdomain without its numbers: cells, sparsity, elimination tree and primal constraints.
// Subdomains that are translates of each other have the same Shape.
#pragma once
#include "keys.hpp"
#include "multifrontal.hpp"

struct Sizes {
  int dim;  // coordinates a node
  int nn;   // nodes a cell
  int nc;   // continuous unknowns a node
  int nd;   // discontinuous unknowns a cell
};

// Where a nodal block of the sparse matrix enters its front.
struct Entry {
  int slot, row, column;
};

// A functional on the nodes of one interface class, which are counted along the interface.
struct Constraint {
  std::vector<int> nodes;
  std::vector<double> weights;
};

// I - v v^T, which turns a constraint into `scale` times the value at `pivot`.
struct Reflector {
  std::vector<int> nodes;
  std::vector<double> v;
  int pivot;
  double scale;

  // Apply to a vector whose entries lie `stride` apart.
  template <class T>
  void apply(T* x, int stride) const {
    T sum{};
    for (size_t a = 0; a < nodes.size(); a++) sum += x[nodes[a] * stride] * v[a];
    for (size_t a = 0; a < nodes.size(); a++) x[nodes[a] * stride] -= sum * v[a];
  }

  // Apply to the columns of a matrix whose rows lie `stride` apart.
  void apply_to_columns(double* x, size_t stride, size_t width) const {
    double* __restrict sums = scratch<Reflector>(width);
    std::fill_n(sums, width, 0.);
    for (size_t a = 0; a < nodes.size(); a++)
      for (size_t j = 0; j < width; j++) sums[j] += v[a] * x[nodes[a] * stride + j];
    for (size_t a = 0; a < nodes.size(); a++)
      for (size_t j = 0; j < width; j++) x[nodes[a] * stride + j] -= v[a] * sums[j];
  }
};

struct Shape {
  // What defines a shape. Interior nodes come first; each cell lists its nodes in ascending order.
  int nodes = 0, interior = 0;
  std::vector<int> cell_nodes;
  std::vector<int> fixed;  // local unknowns with a Dirichlet condition
  std::vector<Constraint> constraints;

  // What is derived from it.
  std::vector<int> row_start, columns;  // the nodal sparsity pattern
  std::vector<int> diagonal, mirror;    // the slots of (a, a), and of (b, a) for slot (a, b)
  std::vector<int> cell_slots;
  Tree fronts;
  std::vector<std::vector<Entry>> entries;  // for each front
  std::vector<Reflector> reflectors;
  std::vector<int> dual_first;  // interface unknowns after the reflections, the primal ones last

  int interface() const { return nodes - interior; }

  uint64_t hash() const {
    uint64_t h = mix(mix(hash_of(cell_nodes), hash_of(fixed)), interior);
    for (auto& c : constraints)
      for (double w : c.weights) h = mix(h, quantise(w));
    return h;
  }

  bool operator==(const Shape& other) const {
    auto close = [](double a, double b) { return std::fabs(a - b) < 1e-11; };
    auto same = [&](const Constraint& a, const Constraint& b) {
      return a.nodes == b.nodes &&
             std::equal(a.weights.begin(), a.weights.end(), b.weights.begin(), close);
    };
    return interior == other.interior && cell_nodes == other.cell_nodes && fixed == other.fixed &&
           std::equal(constraints.begin(), constraints.end(), other.constraints.begin(),
                      other.constraints.end(), same);
  }

  void find_pattern(int nn) {
    std::vector<int> start(nodes + 1), uses(cell_nodes.size()), slot(nodes, -1);
    for (int node : cell_nodes) start[node + 1]++;
    std::partial_sum(start.begin(), start.end(), start.begin());
    std::vector<int> next(start);
    for (size_t use = 0; use < cell_nodes.size(); use++) uses[next[cell_nodes[use]]++] = use;

    cell_slots.resize(cell_nodes.size() * nn);
    row_start.assign(1, 0);
    for (int a = 0; a < nodes; a++) {
      for (int u = start[a]; u < start[a + 1]; u++)
        for (int j = 0; j < nn; j++) {
          const int b = cell_nodes[uses[u] / nn * nn + j];
          if (slot[b] < row_start[a]) slot[b] = columns.size(), columns.push_back(b);
          cell_slots[size_t(uses[u]) * nn + j] = slot[b];
        }
      diagonal.push_back(slot[a]);
      row_start.push_back(columns.size());
    }
    mirror.resize(columns.size());
    for (size_t cell = 0; cell < cell_slots.size(); cell += nn * nn)
      for (int i = 0; i < nn; i++)
        for (int j = 0; j < nn; j++)
          mirror[cell_slots[cell + i * nn + j]] = cell_slots[cell + j * nn + i];
  }

  // Householder QR of the constraints, which are orthogonal and grouped by class.
  void find_reflectors(int nc) {
    std::vector<double> w(interface());
    std::vector<bool> primal(interface());
    size_t class_start = 0;
    for (size_t j = 0; j < constraints.size(); j++) {
      const Constraint& c = constraints[j];
      if (c.nodes != constraints[class_start].nodes) class_start = j;
      for (size_t a = 0; a < c.nodes.size(); a++) w[c.nodes[a]] = c.weights[a];
      for (size_t i = class_start; i < j; i++) reflectors[i].apply(w.data(), 1);

      Reflector r{{c.nodes.begin() + (j - class_start), c.nodes.end()}, {}, 0, 0};
      for (int node : r.nodes) r.v.push_back(w[node]);
      const double norm = std::sqrt(std::inner_product(r.v.begin(), r.v.end(), r.v.begin(), 0.));
      r.pivot = r.nodes[0];
      r.scale = -std::copysign(norm, r.v[0]);
      r.v[0] -= r.scale;
      const double length = std::sqrt(norm * std::fabs(r.v[0]));
      for (double& v : r.v) v /= length;
      primal[r.pivot] = true;
      reflectors.push_back(std::move(r));
    }
    auto append = [&](int node) {
      for (int f = 0; f < nc; f++) dual_first.push_back(node * nc + f);
    };
    for (int node = 0; node < interface(); node++)
      if (!primal[node]) append(node);
    for (auto& r : reflectors) append(r.pivot);
  }
};
