// The multifrontal method, for the interior of a subdomain and for the coarse problem.
// Vectors have the fields of a node adjacent.
#pragma once
#include "elimination.hpp"
#include "tree.hpp"

// The dense fronts that wait for their parents. Their memory serves one factorisation after
// another.
using FrontStack = std::vector<std::vector<double>>;

struct SchurComplement {
  double* entries;  // on the kept unknowns, valid until the stack is used again
  size_t ld;
  std::vector<bool> poor;  // for each front, whether its pivots were
};

template <class Real>
class Multifrontal {
  const Tree* tree;
  int fields;
  bool symmetric;
  Real *first = nullptr, *last = nullptr;

  Elimination<Real> elimination(const Front& front, Real* data) const {
    return {front.pivots * fields, (front.size - front.pivots) * fields, symmetric, data};
  }

  // Add a child's Schur complement to the m x m front F, in which a node stands at `position`.
  void add_child(const Front& child, const double* from, const int* position, double* __restrict F,
                 size_t m) const {
    const size_t count = child.size - child.pivots;
    int* to = scratch<Multifrontal, int>(count);
    for (size_t i = 0; i < count; i++) to[i] = position[tree->nodes_of(child)[child.pivots + i]];
    with_fields(fields, [&](auto nc) {
      const size_t k = child.pivots * nc, ld = child.size * nc;
      for (size_t i = 0; i < count; i++) {
        const double* rows = from + (k + i * nc) * ld + k;
        double* target = F + to[i] * m;
        for (size_t j = symmetric ? i : 0; j < count; j++)
          for (int f = 0; f < nc; f++)
            for (int g = 0; g < nc; g++) target[f * m + to[j] + g] += rows[f * ld + j * nc + g];
      }
    });
  }

  // Call visit(front, its elimination) from the root down to the leaves.
  template <class Visit>
  void top_down(Visit visit) const {
    Real* data = last;
    for (size_t index = tree->fronts.size(); index--;) {
      const Front& front = tree->fronts[index];
      data -= elimination(front, nullptr).size();
      visit(front, elimination(front, data));
    }
  }

 public:
  Multifrontal(const Tree& tree, int fields, bool symmetric)
      : tree(&tree), fields(fields), symmetric(symmetric) {}

  size_t size() const {
    size_t total = 0;
    for (const Front& front : tree->fronts) total += elimination(front, nullptr).size();
    return total;
  }

  // Lay the factors out from here on. Returns where they end.
  Real* place(Real* data) {
    first = data;
    return last = data + size();
  }

  // fill(index, F, m, position) adds the matrix's own entries to an m x m front. The unknowns of a
  // node begin there at position[node], which is negative for a node that is already eliminated.
  template <class Fill>
  SchurComplement factorise(Pivoting pivoting, FrontStack& stack, Fill fill) const {
    std::vector<const Front*> waiting;  // the fronts on the stack
    std::vector<int> position(tree->node_count);
    std::vector<bool> poor;
    Real* data = first;
    for (const Front& front : tree->fronts) {
      const size_t m = front.size * fields, top = waiting.size();
      const int* nodes = tree->nodes_of(front);
      for (int i = 0; i < front.size; i++) position[nodes[i]] = i * fields;
      if (stack.size() <= top) stack.emplace_back();
      double* F = sized(stack[top], m * m);
      if (!symmetric || m <= 64) std::fill_n(F, m * m, 0.);
      else
        for (size_t i = 0; i < m; i++)
          std::fill(F + i * m + std::max(int(i) - Sweep::band(m), 0), F + (i + 1) * m, 0.);
      fill(poor.size(), F, m, position.data());
      for (size_t child = top - front.children; child < top; child++)
        add_child(*waiting[child], stack[child].data(), position.data(), F, m);

      const auto factors = elimination(front, data);
      poor.push_back(!factors.compute(F, pivoting));
      data += factors.size();
      for (int i = 0; i < front.pivots; i++) position[nodes[i]] = -1;
      waiting.resize(top - front.children);
      std::swap(stack[waiting.size()], stack[top]);
      waiting.push_back(&front);
    }
    const size_t k = tree->fronts.back().pivots * fields, m = tree->fronts.back().size * fields;
    double* entries = stack[0].data() + (k < m ? k * m + k : 0);
    if (symmetric) mirror(m - k, entries, m);
    return {entries, m, poor};
  }

  // Move the right-hand side to the kept unknowns.
  template <class T>
  void forward(T* b, bool transpose) const {
    T* v = scratch<Multifrontal, T>(tree->widest * fields);
    Real* data = first;
    for (const Front& front : tree->fronts) {
      const auto factors = elimination(front, data);
      const int* nodes = tree->nodes_of(front);
      gather_rows(nodes, front.size, fields, b, v);
      factors.forward(v, transpose);
      scatter_rows(nodes + front.pivots, front.size - front.pivots, fields, v + factors.k, b);
      data += factors.size();
    }
  }

  // Given what `forward` left, but the solution at the kept unknowns, find the rest of it.
  template <class T>
  void backward(T* x, bool transpose) const {
    T *v = scratch<Multifrontal, T>(2 * tree->widest * fields), *solved = v + tree->widest * fields;
    top_down([&](const Front& front, const Elimination<Real>& factors) {
      // The next front lies just before this one, where the processor does not look.
      for (int byte = 64; byte <= 1536 && sizeof(T) <= sizeof(Pair); byte += 64)
        __builtin_prefetch(reinterpret_cast<const char*>(factors.minus_G.data) - byte);
      gather_rows(tree->nodes_of(front), front.size, fields, x, v);
      factors.backward(v, solved, transpose);
      scatter_rows(tree->nodes_of(front), front.pivots, fields, solved, x);
    });
  }

  // `backward` for a zero right-hand side, and for each column of a matrix.
  void extend_columns(double* matrix, int columns, bool transpose) const {
    const size_t width = size_t(fields) * columns;
    double* rows = scratch<Multifrontal>(tree->widest * width);
    top_down([&](const Front& front, const Elimination<Real>& factors) {
      const int* nodes = tree->nodes_of(front);
      for (int i = front.pivots; i < front.size; i++)
        std::copy_n(matrix + nodes[i] * width, width, rows + i * width);
      factors.extend_columns(rows, columns, transpose);
      for (int i = 0; i < front.pivots; i++)
        std::copy_n(rows + i * width, width, matrix + nodes[i] * width);
    });
  }
};
