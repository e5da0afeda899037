// A basis of a subdomain's interface in which each primal constraint is an unknown of its own.
// The other unknowns are the dual ones. The same basis serves each field.
//
// Nodes are counted along the interface. The methods work on matrices with a row for each node.
#pragma once
#include "binding.hpp"
#include "direct/dense.hpp"
#include "keys.hpp"
#include "shape.hpp"
#include "tolerances.hpp"

class PrimalBasis {
  // The Householder reflection I - v v^T, which maps a constraint's weights to a multiple of the
  // unit vector of one node. `inverse_scale` is one over that multiple.
  struct Reflector {
    int first_node, first_weight, size;  // in `classes.items`, and in `v`
    double inverse_scale;
  };
  inline static std::atomic<uint64_t> made{0};
  Buffer<Reflector> reflectors;
  Buffer<double> v;

  // Apply a reflection to the columns of x, whose rows lie `ld` apart.
  NOINLINE void reflect(const Reflector& reflector, double* x, size_t ld, int columns) const {
    const int *at = classes.items.data() + reflector.first_node, size = reflector.size;
    const double* weights = v + reflector.first_weight;
    auto in_vectors_of = [=](auto zero, double* x) {
      using Vector __attribute__((aligned(8), may_alias)) = decltype(zero);
      auto sum = zero;
      for (int a = 0; a < size; a++) sum += weights[a] * *(Vector*)(x + at[a] * ld);
      for (int a = 0; a < size; a++) *(Vector*)(x + at[a] * ld) -= weights[a] * sum;
    };
    int j = 0;
    for (; j + 4 <= columns; j += 4) in_vectors_of(Four{}, x + j);
    for (; j + 2 <= columns; j += 2) in_vectors_of(Two{}, x + j);
    if (j < columns) in_vectors_of(0., x + j);
  }

  void scale_primal(double* x, size_t ld, int columns) const {
    for (int k = 0; k < primal(); k++)
      for (int j = 0; j < columns; j++)
        x[primal_nodes()[k] * ld + j] *= reflectors[k].inverse_scale;
  }

 public:
  const uint64_t id = ++made;
  // What defines it: the nodes of each class, how many constraints each has, and their weights.
  Lists classes;
  std::vector<int> counts;
  std::vector<double> weights;
  // One front, which eliminates the dual nodes and keeps the primal ones.
  Tree tree;

  uint64_t hash() const {
    return mix(hash_of(classes.items.data(), classes.items.size()),
               rounded_hash(weights.data(), weights.size()));
  }

  NOINLINE bool operator==(const PrimalBasis& other) const {
    if (!(classes == other.classes && counts == other.counts)) return false;
    for (size_t i = 0; i < weights.size(); i++)
      if (!(std::fabs(weights[i] - other.weights[i]) < tolerance::same_weight)) return false;
    return true;
  }

  // Householder QR of each class's constraints, which are independent.
  void analyse(const Shape& shape) {
    const int n = shape.interface();
    int total = 0;
    for (int count : counts) total += count;
    reflectors = Buffer<Reflector>(total);
    v = Buffer<double>(weights.size());
    Scratch<double> w(n);
    Scratch<bool> marks(shape.nodes), is_primal(n);
    const bool* late = shape.mark_late(marks) + shape.interior;
    clear<bool>(is_primal, n);
    tree.nodes.resize(tree.node_count = tree.widest = n);
    tree.fronts.push_back({0, n - total, n, 0});
    for (int c = 0, k = 0, first_weight = 0; c < classes.count(); c++)
      for (int earlier = 0; earlier < counts[c]; earlier++, first_weight += classes.size(c)) {
        const int size = classes.size(c) - earlier, *nodes = classes.begin(c) + earlier;
        REQUIRE(size > 0);
        for (int a = 0; a < classes.size(c); a++)
          w[classes.begin(c)[a]] = weights[first_weight + a];
        for (int i = k - earlier; i < k; i++) reflect(reflectors[i], w, 1, 1);
        double *own = v + first_weight, square = 0;
        for (int a = 0; a < size; a++) own[a] = w[nodes[a]], square += own[a] * own[a];
        const double norm = std::sqrt(square), image = -std::copysign(norm, own[0]);
        own[0] -= image;
        const double length = std::sqrt(norm * std::fabs(own[0]));
        for (int a = 0; a < size; a++) own[a] /= length;
        is_primal[tree.nodes[n - total + k] = nodes[0]] = true;
        reflectors[k++] = {classes.start[c] + earlier, first_weight, size, 1 / image};
      }
    for (int turn = 0, next = 0; turn < 2; turn++)
      for (int node = 0; node < n; node++)
        if (!is_primal[node] && late[node] == turn) tree.nodes[next++] = node;
  }

  // How many nodes the interface has: in all, primal ones and dual ones.
  int size() const { return tree.node_count; }
  int primal() const { return reflectors.size(); }
  int dual() const { return size() - primal(); }
  // Where the primal unknowns stand, in the order of the constraints.
  const int* primal_nodes() const { return tree.nodes.data() + dual(); }

  // With Q the matrix of the basis: r becomes Q^T r, and x becomes Q x.
  NOINLINE void change_residual(double* r, size_t ld, int columns) const {
    for (int k = 0; k < primal(); k++) reflect(reflectors[k], r, ld, columns);
    scale_primal(r, ld, columns);
  }

  NOINLINE void restore_solution(double* x, int columns) const {
    scale_primal(x, columns, columns);
    for (int k = primal(); k--;) reflect(reflectors[k], x, columns, columns);
  }

  // changed = (Q^T A)^T for a square matrix A, which is overwritten, with the rows of Q^T A in the
  // order of the tree. Twice gives Q^T A Q.
  NOINLINE void change_and_transpose(double* A, size_t ld, double* changed, size_t changed_ld,
                                     int fields) const {
    const int n = size() * fields;
    Scratch<int> rows(n);
    for (int f = 0; f < fields; f++) {
      change_residual(A + f * ld, fields * ld, n);
      for (int i = 0; i < size(); i++) rows[i * fields + f] = tree.nodes[i] * fields + f;
    }
    transpose_block(n, n, A, ld, changed, changed_ld, rows);
  }
};
