// A basis of a subdomain's interface in which each primal constraint is an unknown of its own.
// The other unknowns are the dual ones. The same basis serves each field.
#pragma once
#include <cmath>
#include <numeric>

#include "binding.hpp"
#include "blocks.hpp"

// A functional on the nodes of one interface class, which are counted along the interface.
struct Constraint {
  std::vector<int> nodes;
  std::vector<double> weights;
};

class PrimalBasis {
  // I - v v^T, which turns a constraint into the value at its first node, over `inverse_scale`.
  struct Reflector {
    int start, size;  // in `nodes` and `v`
    double inverse_scale;
  };
  std::vector<Reflector> reflectors;
  std::vector<int> nodes;
  std::vector<double> v;
  std::vector<int> dual_first;  // the nodes after the reflections, the primal ones last

  template <class T>
  void reflect(const Reflector& reflector, T* x, int fields) const {
    const int* at = &nodes[reflector.start];
    const double* weights = &v[reflector.start];
    for (int f = 0; f < fields; f++) {
      T sum{};
      for (int a = 0; a < reflector.size; a++) sum += x[at[a] * fields + f] * weights[a];
      for (int a = 0; a < reflector.size; a++) x[at[a] * fields + f] -= sum * weights[a];
    }
  }

  // The same for each column of a matrix, whose rows lie `ld` apart.
  void reflect_columns(const Reflector& reflector, double* A, size_t ld, int fields,
                       size_t columns) const {
    double* __restrict sums = scratch<Reflector>(columns);
    for (int f = 0; f < fields; f++) {
      std::fill_n(sums, columns, 0.);
      for (int a = reflector.start; a < reflector.start + reflector.size; a++) {
        const double *row = A + (nodes[a] * fields + f) * ld, weight = v[a];
        for (size_t j = 0; j < columns; j++) sums[j] += weight * row[j];
      }
      for (int a = reflector.start; a < reflector.start + reflector.size; a++) {
        double *row = A + (nodes[a] * fields + f) * ld, weight = v[a];
        for (size_t j = 0; j < columns; j++) row[j] -= weight * sums[j];
      }
    }
  }

  // The factor on the i-th node of the new basis.
  double scale(int i) const { return i < dual() ? 1 : reflectors[i - dual()].inverse_scale; }

 public:
  PrimalBasis() = default;

  // Householder QR of the constraints, which are independent and grouped by class.
  // `late` marks the nodes that come last among the dual ones.
  PrimalBasis(const std::vector<bool>& late, const std::vector<Constraint>& constraints) {
    const int size = late.size();
    std::vector<double> w(size);
    std::vector<bool> is_primal(size);
    size_t class_start = 0;
    for (size_t j = 0; j < constraints.size(); j++) {
      const Constraint& c = constraints[j];
      if (c.nodes != constraints[class_start].nodes) class_start = j;
      const size_t earlier = j - class_start;
      REQUIRE(earlier < c.nodes.size());
      for (size_t a = 0; a < c.nodes.size(); a++) w[c.nodes[a]] = c.weights[a];
      for (size_t i = class_start; i < j; i++) reflect(reflectors[i], w.data(), 1);

      const size_t start = nodes.size();
      nodes.insert(nodes.end(), c.nodes.begin() + earlier, c.nodes.end());
      for (size_t a = start; a < nodes.size(); a++) v.push_back(w[nodes[a]]);
      const double norm = std::sqrt(std::inner_product(v.begin() + start, v.end(), &v[start], 0.));
      const double image = -std::copysign(norm, v[start]);
      v[start] -= image;
      const double length = std::sqrt(norm * std::fabs(v[start]));
      for (size_t a = start; a < v.size(); a++) v[a] /= length;
      is_primal[nodes[start]] = true;
      reflectors.push_back({int(start), int(nodes.size() - start), 1 / image});
    }
    for (bool turn : {false, true})
      for (int node = 0; node < size; node++)
        if (!is_primal[node] && late[node] == turn) dual_first.push_back(node);
    for (auto& reflector : reflectors) dual_first.push_back(nodes[reflector.start]);
  }

  // Numbers of nodes.
  int size() const { return dual_first.size(); }
  int primal() const { return reflectors.size(); }
  int dual() const { return size() - primal(); }

  // With Q the matrix of the basis: changed = Q^T r for a residual r, which is overwritten.
  template <class T>
  void change_residual(T* r, T* changed, int fields) const {
    for (auto& reflector : reflectors) reflect(reflector, r, fields);
    for (int i = 0; i < size(); i++)
      for (int f = 0; f < fields; f++)
        changed[i * fields + f] = r[dual_first[i] * fields + f] * scale(i);
  }

  // x = Q changed.
  template <class T>
  void restore_solution(const T* changed, T* x, int fields) const {
    for (int i = 0; i < size(); i++)
      for (int f = 0; f < fields; f++)
        x[dual_first[i] * fields + f] = changed[i * fields + f] * scale(i);
    for (size_t j = reflectors.size(); j--;) reflect(reflectors[j], x, fields);
  }

  // The same for each column of a matrix.
  void restore_columns(const double* changed, double* x, int fields, size_t columns) const {
    const size_t width = fields * columns;
    for (int i = 0; i < size(); i++)
      for (size_t j = 0; j < width; j++)
        x[dual_first[i] * width + j] = changed[i * width + j] * scale(i);
    for (size_t j = reflectors.size(); j--;)
      reflect_columns(reflectors[j], x, columns, fields, columns);
  }

  // changed = (Q^T A)^T for a square matrix A, which is overwritten. Twice gives Q^T A Q.
  void change_and_transpose(double* A, size_t ld, double* changed, size_t changed_ld,
                            int fields) const {
    const int n = size() * fields;
    for (auto& reflector : reflectors) {
      reflect_columns(reflector, A, ld, fields, n);
      for (int f = 0; f < fields; f++) {
        double* row = A + (nodes[reflector.start] * fields + f) * ld;
        for (int j = 0; j < n; j++) row[j] *= reflector.inverse_scale;
      }
    }
    auto row = [&](int i) { return A + (dual_first[i / fields] * fields + i % fields) * ld; };
    transpose_block(n, n, row, changed, changed_ld);
  }
};
