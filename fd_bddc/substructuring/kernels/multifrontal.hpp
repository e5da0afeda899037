// The multifrontal method, for the interior of a subdomain and for the coarse problem.
#pragma once
#include <numeric>

#include "elimination.hpp"

// A node of a dissection tree: a dense matrix whose first unknowns are eliminated.
struct Front {
  int children = 0, pivots = 0;
  std::vector<int> unknowns;   // the pivots first
  std::vector<int> in_parent;  // where the others stand in the parent's front
};

// Children come before their parents. The unknowns that the root does not eliminate are kept.
using Tree = std::vector<Front>;

// Append a front that eliminates the nodes `pivots` and passes on the nodes `rest`.
inline void add_front(Tree& tree, int children, const std::vector<int>& pivots,
                      const std::vector<int>& rest, int fields) {
  Front& front = tree.emplace_back();
  front.children = children, front.pivots = pivots.size() * fields;
  front.unknowns.reserve((pivots.size() + rest.size()) * fields);
  for (auto* nodes : {&pivots, &rest})
    for (int node : *nodes)
      for (int f = 0; f < fields; f++) front.unknowns.push_back(node * fields + f);
}

// Sort each front's unknowns in their order of elimination, the kept ones last, and find
// `in_parent`. A child's upper triangle then falls in its parent's.
// Calls visit(index, position) for each front, with the position in it of each of its unknowns.
template <class Visit>
void link_fronts(Tree& tree, int unknowns, Visit visit) {
  std::vector<int> order(unknowns), position(unknowns);
  std::iota(order.begin(), order.end(), unknowns);
  int next = 0;
  for (const Front& front : tree)
    for (int i = 0; i < front.pivots; i++) order[front.unknowns[i]] = next++;
  std::vector<Front*> waiting;
  for (Front& front : tree) {
    std::sort(front.unknowns.begin() + front.pivots, front.unknowns.end(),
              [&](int a, int b) { return order[a] < order[b]; });
    for (size_t i = 0; i < front.unknowns.size(); i++) position[front.unknowns[i]] = i;
    for (int c = 0; c < front.children; c++, waiting.pop_back()) {
      Front& child = *waiting.back();
      for (size_t i = child.pivots; i < child.unknowns.size(); i++)
        child.in_parent.push_back(position[child.unknowns[i]]);
    }
    waiting.push_back(&front);
    visit(&front - tree.data(), position.data());
  }
}

class Multifrontal {
  const Tree* tree;
  std::vector<Elimination> fronts;
  size_t widest = 0;

  // Add a child's Schur complement to its parent's front, `Run` adjacent columns at a time.
  template <int Run>
  static void extend_add(const Front& child, const double* from, double* __restrict F, size_t m,
                         bool symmetric) {
    const size_t k = child.pivots, r = child.in_parent.size();
    const int* to = child.in_parent.data();
    for (size_t i = 0; i < r; i += Run) {
      const double* rows = from + (k + i) * (k + r) + k;
      double* target = F + to[i] * m;
      for (size_t j = symmetric ? i : 0; j < r; j += Run)
        for (int a = 0; a < Run; a++)
          for (int b = 0; b < Run; b++) target[a * m + to[j] + b] += rows[a * (k + r) + j + b];
    }
  }

 public:
  using Stack = std::vector<std::vector<double>>;

  Multifrontal(const Tree& tree, bool symmetric) : tree(&tree) {
    fronts.reserve(tree.size());
    for (const Front& front : tree) {
      fronts.emplace_back(front.pivots, front.unknowns.size() - front.pivots, symmetric);
      widest = std::max(widest, front.unknowns.size());
    }
  }

  size_t size() const {
    size_t total = 0;
    for (auto& front : fronts) total += front.size();
    return total;
  }

  // Lay the factors out from here on. Returns where they end.
  double* place(double* data) {
    for (auto& front : fronts) data = front.place(data);
    return data;
  }

  // The Schur complement on the kept unknowns, until the stack is used again.
  struct Result {
    double* schur;
    size_t ld;
    bool regular;
  };

  // fill(index, F, m) adds the matrix's own entries to an m x m front.
  template <class Fill>
  Result factorise(Pivoting pivoting, Stack& stack, Fill fill) const {
    std::vector<const Front*> waiting;  // the fronts on the stack
    bool regular = true;
    for (size_t index = 0; index < fronts.size(); index++) {
      const Front& front = (*tree)[index];
      const size_t m = front.unknowns.size(), top = waiting.size();
      if (stack.size() <= top) stack.emplace_back();
      double* F = sized(stack[top], m * m);
      if (!pivoting.symmetric || m <= 64) std::fill_n(F, m * m, 0.);
      else
        for (size_t i = 0; i < m; i++)
          std::fill(F + i * m + std::max(int(i) - Sweep::band(m), 0), F + (i + 1) * m, 0.);
      fill(index, F, m);
      for (size_t child = top - front.children; child < top; child++)
        (pivoting.fields % 2 ? extend_add<1> : extend_add<2>)(*waiting[child], stack[child].data(),
                                                              F, m, pivoting.symmetric);
      regular &= fronts[index].compute(F, pivoting);
      waiting.resize(top - front.children);
      std::swap(stack[waiting.size()], stack[top]);
      waiting.push_back(&front);
    }
    const size_t k = fronts.back().k, m = k + fronts.back().r;
    if (pivoting.symmetric) mirror(m - k, stack[0].data() + k * m + k, m);
    return {stack[0].data() + k * m + k, m, regular};
  }

  // Move the right-hand side to the kept unknowns.
  template <class T>
  void forward(T* b, bool transpose) const {
    T* v = scratch<Multifrontal, T>(2 * widest);
    for (size_t index = 0; index < fronts.size(); index++) {
      const int* unknowns = (*tree)[index].unknowns.data();
      const Elimination& front = fronts[index];
      for (int i = 0; i < front.k + front.r; i++) v[i] = b[unknowns[i]];
      front.forward(v, transpose);
      for (int i = front.k; i < front.k + front.r; i++) b[unknowns[i]] = v[i];
    }
  }

  // Given what `forward` left, but the solution at the kept unknowns, find the rest of it.
  template <class T>
  void backward(T* x, bool transpose) const {
    T *v = scratch<Multifrontal, T>(2 * widest), *solved = v + widest;
    for (size_t index = fronts.size(); index--;) {
      const int* unknowns = (*tree)[index].unknowns.data();
      const Elimination& front = fronts[index];
      for (int i = 0; i < front.k + front.r; i++) v[i] = x[unknowns[i]];
      front.backward(v, solved, transpose);
      for (int i = 0; i < front.k; i++) x[unknowns[i]] = solved[i];
    }
  }
};
