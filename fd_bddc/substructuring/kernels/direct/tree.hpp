// The elimination tree of the multifrontal method. It knows nodes, and nothing of their fields.
#pragma once
#include <algorithm>
#include <cstdint>
#include <vector>

#include "memory.hpp"

// The order in which nodes are eliminated, in groups that form a tree.
struct Ordering {
  struct Group {
    int children, pivots;
  };
  std::vector<Group> groups;  // Children come before their parents, so the root is the last.
  std::vector<int> nodes;     // The pivots of the groups in turn, and then the nodes that are kept.

  NOINLINE void add_group(int children, const int* first, const int* last) {
    groups.push_back({children, int(last - first)});
    keep(first, last);
  }

  NOINLINE void keep(const int* first, const int* last) { nodes.insert(nodes.end(), first, last); }

  // Move the marked nodes to the ends of their groups.
  NOINLINE void put_last(const bool* late) {
    Scratch<int> later(nodes.size());
    int* node = nodes.data();
    for (const Group& group : groups) {
      int *kept = node, *moved = later;
      for (const int* end = node + group.pivots; node != end; node++)
        *(late[*node] ? moved++ : kept++) = *node;
      std::copy<int*>(later, moved, kept);
    }
  }
};

// A dense matrix on `size` nodes, of which the first `pivots` are eliminated.
struct Front {
  int children, pivots, size;
  int start;  // of its nodes in `Tree::nodes`
};

struct Tree {
  std::vector<Front> fronts;
  // The nodes of the fronts in turn, each in the order of elimination. So the upper triangle of a
  // child falls in that of its parent. The root has all the kept nodes.
  std::vector<int> nodes;
  int node_count = 0, widest = 0;

  const int* nodes_of(const Front& front) const { return nodes.data() + front.start; }

  Tree() = default;

  // Takes the nodes from one pointer up to another.
  using Add = Callback<void(const int*, const int*)>;

  // couples(index, first, last, add) must call `add` for all nodes that the matrix's own entries
  // bring into the front `index`. That front's pivots lie between `first` and `last`.
  NOINLINE Tree(const Ordering& ordering, Callback<void(int, const int*, const int*, Add)> couples)
      : fronts(ordering.groups.size()), node_count(ordering.nodes.size()) {
    const int count = fronts.size(), words = node_count / 64 + 1;
    Scratch<int> place(node_count), waiting(count);
    Scratch<uint64_t> marks(words);  // a bit for each place, which also sorts them
    std::fill_n<uint64_t*>(marks, words, 0);
    for (int i = 0; i < node_count; i++) place[ordering.nodes[i]] = i;
    auto add = [&](const int* first, const int* last) {
      for (; first != last; first++) marks[place[*first] >> 6] |= 1ull << (place[*first] & 63);
    };
    nodes.reserve(4 * node_count);
    for (int index = 0, eliminated = 0, top = 0; index < count; index++) {
      const auto [children, pivots] = ordering.groups[index];
      const int *first = ordering.nodes.data() + eliminated, start = nodes.size();
      for (int c = 0; c < children; c++) {
        const Front& child = fronts[waiting[--top]];
        add(nodes_of(child) + child.pivots, nodes_of(child) + child.size);
      }
      add(first, index + 1 < count ? first + pivots : first + (node_count - eliminated));
      couples(index, first, first + pivots, add);
      for (int word = eliminated / 64; word < words; word++)
        for (uint64_t bits = std::exchange(marks[word], 0); bits; bits &= bits - 1)
          if (const int i = 64 * word + __builtin_ctzll(bits); i >= eliminated)
            nodes.push_back(ordering.nodes[i]);
      eliminated += pivots;
      fronts[index] = {children, pivots, int(nodes.size()) - start, start};
      widest = std::max(widest, fronts[index].size);
      waiting[top++] = index;
    }
    nodes = std::vector<int>(nodes);
  }

  // The ordering in which some fronts, but for the root, leave their pivots to their parents.
  NOINLINE Ordering with_delays(const std::vector<int>& delayed) const {
    // Each finished subtree hands its parent some groups, and the pivots that it has put off.
    const int count = fronts.size();
    Scratch<int> groups(count), first_pivot(count), pivots(node_count);
    Ordering ordering;
    for (int index = 0, top = 0, used = 0; index < count; index++, top++) {
      const Front& front = fronts[index];
      if (!front.children) groups[top] = 0, first_pivot[top] = used;
      top -= front.children;
      for (int c = 1; c < front.children; c++) groups[top] += groups[top + c];
      std::copy_n(nodes_of(front), front.pivots, pivots + used);
      used += front.pivots;
      if (index + 1 < count && std::count(delayed.begin(), delayed.end(), index)) continue;
      ordering.add_group(groups[top], pivots + first_pivot[top], pivots + used);
      groups[top] = 1;
      used = first_pivot[top];
    }
    const Front& root = fronts.back();
    ordering.keep(nodes_of(root) + root.pivots, nodes_of(root) + root.size);
    return ordering;
  }
};
