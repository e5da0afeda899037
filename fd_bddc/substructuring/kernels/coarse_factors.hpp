// Eliminates the coarse unknowns that only this rank's subdomains touch, by nested dissection of
// the subdomains. A *node* here is a primal constraint, and an *element* a subdomain.
#pragma once
#include <cstdint>
#include <optional>
#include <tuple>
#include <utility>

#include "arena.hpp"
#include "multifrontal.hpp"

class CoarseFactors {
  static constexpr size_t leaf_unknowns = 64;
  const int fields;
  std::vector<int> first, nodes;  // element e has nodes[first[e]], ..., nodes[first[e + 1] - 1]
  std::vector<size_t> first_entry;
  std::vector<int> position;               // for each of `nodes`, in its element's front
  std::vector<std::vector<int>> elements;  // those that enter at each front
  Tree tree;
  std::optional<Multifrontal> factors;
  Arena arena;
  Multifrontal::Stack stack;
  double* storage = nullptr;
  bool symmetric = false;

  struct Dissector {
    CoarseFactors& self;
    const int dim;
    const double* centres;
    // For each node: its elements, and one more if it is kept; those of them in the current part;
    // and those that a cut has passed.
    std::vector<int> valence, count, passed;

    template <class Action>
    void for_nodes(const int* begin, const int* end, Action action) const {
      for (; begin != end; begin++)
        for (int i = self.first[*begin]; i < self.first[*begin + 1]; i++) action(self.nodes[i]);
    }

    void sort(int* begin, int* end, int axis) const {
      std::sort(begin, end, [&](int a, int b) {
        return std::pair(centres[a * dim + axis], a) < std::pair(centres[b * dim + axis], b);
      });
    }

    // Of all planes across an axis, take the one that cuts fewest nodes for its balance.
    int* cut(int* begin, int* end) {
      const int n = end - begin;
      std::tuple<double, int, int> best{INFINITY, 0, 0};
      for (int axis = 0; axis < dim; axis++) {
        sort(begin, end, axis);
        int separator = 0;
        for (int i = 1; i < n; i++) {
          for_nodes(begin + i - 1, begin + i, [&](int node) {
            separator += !passed[node]++;
            separator -= passed[node] == count[node];
          });
          if (4 * std::min(i, n - i) >= n)
            best = std::min(best, {(separator + 1.) / i / (n - i), axis, i});
        }
        for_nodes(begin, end, [&](int node) { passed[node] = 0; });
      }
      sort(begin, end, std::get<1>(best));
      return begin + std::get<2>(best);
    }

    // Append the fronts of these elements.
    void dissect(int* begin, int* end) {
      std::vector<int> complete, pivots, rest;
      for_nodes(begin, end, [&](int node) {
        if (!count[node]++) rest.push_back(node);
      });
      const bool leaf = end - begin <= 1 || rest.size() * self.fields <= leaf_unknowns;
      int* middle = leaf ? end : cut(begin, end);
      auto is_complete = [&](int node) { return count[node] == valence[node]; };
      std::copy_if(rest.begin(), rest.end(), std::back_inserter(complete), is_complete);
      rest.erase(std::remove_if(rest.begin(), rest.end(), is_complete), rest.end());
      for_nodes(begin, end, [&](int node) { count[node] = 0; });
      if (!leaf) dissect(begin, middle), dissect(middle, end);
      for (int node : complete)
        if (std::exchange(valence[node], 0)) pivots.push_back(node);
      add_front(self.tree, leaf ? 0 : 2, pivots, rest, self.fields);
      self.elements.emplace_back(begin, leaf ? end : begin);
    }
  };

 public:
  // `kept` marks the nodes that other ranks touch too.
  CoarseFactors(int fields, int count, const int* first_node, const int* element_nodes, int dim,
                const double* centres, int size, const uint8_t* kept)
      : fields(fields),
        first(first_node, first_node + count + 1),
        nodes(element_nodes, element_nodes + first.back()),
        first_entry(count + 1),
        position(nodes.size()) {
    Dissector dissector{*this, dim, centres, {kept, kept + size}, {}, {}};
    dissector.count.resize(size), dissector.passed.resize(size);
    for (int node : nodes) dissector.valence[node]++;
    std::vector<int> all(count);
    for (int e = 0; e < count; e++) {
      const size_t n = (first[e + 1] - first[e]) * fields;
      all[e] = e, first_entry[e + 1] = first_entry[e] + n * n;
    }
    dissector.dissect(all.data(), all.data() + count);
    link_fronts(tree, size * fields, [&](size_t index, const int* in_front) {
      for (int e : elements[index])
        for (int i = first[e]; i < first[e + 1]; i++) position[i] = in_front[nodes[i] * fields];
    });
  }

  // `matrices` holds those of the elements in turn. `schur` receives the Schur complement on the
  // kept nodes, in ascending order. False if a pivot was at round-off level.
  bool factorise(const double* matrices, Pivoting pivoting, double* schur) {
    if (!storage || symmetric != pivoting.symmetric) {
      if (storage) arena.give_back(std::exchange(storage, nullptr), factors->size());
      factors.emplace(tree, symmetric = pivoting.symmetric);
      factors->place(storage = arena.take(factors->size()));
    }
    const auto result = factors->factorise(pivoting, stack, [&](size_t index, double* F, size_t m) {
      for (int e : elements[index]) {
        const double* entry = matrices + first_entry[e];
        for (int i = first[e]; i < first[e + 1]; i++)
          for (int f = 0; f < fields; f++)
            for (int j = first[e]; j < first[e + 1]; j++)
              for (int g = 0; g < fields; g++)
                F[(position[i] + f) * m + position[j] + g] += *entry++;
      }
    });
    const int n = tree.back().unknowns.size() - tree.back().pivots;
    copy_block(n, n, result.schur, result.ld, schur, n);
    return result.regular;
  }

  void condense(double* b, bool transpose) const { factors->forward(b, transpose); }
  void extend(double* x, bool transpose) const { factors->backward(x, transpose); }
};
