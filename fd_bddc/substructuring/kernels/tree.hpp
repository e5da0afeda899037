// The elimination tree of the multifrontal method. It knows nodes, and nothing of their fields.
#pragma once
#include <algorithm>
#include <vector>

// The order in which nodes are eliminated, in groups that form a tree.
struct Ordering {
  struct Group {
    int children, pivots;
  };
  std::vector<Group> groups;  // Children come before their parents, so the root is the last.
  std::vector<int> nodes;     // The pivots of the groups in turn, and then the nodes that are kept.

  void add_group(int children, const int* first, const int* last) {
    groups.push_back({children, int(last - first)});
    nodes.insert(nodes.end(), first, last);
  }

  // Move some nodes to the ends of their groups.
  template <class IsLate>
  void put_last(IsLate is_late) {
    if (std::none_of(nodes.begin(), nodes.end(), is_late)) return;
    auto first = nodes.begin();
    for (const Group& group : groups) {
      std::stable_partition(first, first + group.pivots, [&](int node) { return !is_late(node); });
      first += group.pivots;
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
  // Those of the fronts in turn, each in the order of elimination. So the upper triangle of a
  // child falls in that of its parent. The root has all the kept nodes.
  std::vector<int> nodes;
  int node_count = 0, widest = 0;

  const int* nodes_of(const Front& front) const { return nodes.data() + front.start; }

  Tree() = default;

  // couples(index, first, last, add) must call add(node) for each node in the entries that the
  // matrix itself gives to the front `index`, whose pivots lie between `first` and `last`.
  template <class Couples>
  Tree(const Ordering& ordering, Couples couples) : node_count(ordering.nodes.size()) {
    std::vector<int> place(node_count), seen_by(node_count, -1), later, waiting;
    for (int i = 0; i < node_count; i++) place[ordering.nodes[i]] = i;
    int eliminated = 0;
    for (auto [children, pivots] : ordering.groups) {
      const int index = fronts.size(), *first = ordering.nodes.data() + eliminated;
      eliminated += pivots;
      later.clear();
      auto add = [&](int node) {
        if (place[node] >= eliminated && seen_by[node] != index) later.push_back(place[node]);
        seen_by[node] = index;
      };
      const bool root = fronts.size() + 1 == ordering.groups.size();
      for (int i = eliminated; root && i < node_count; i++) later.push_back(i);
      for (int c = 0; c < children && !root; c++) {
        const Front& child = fronts[waiting.back()];
        std::for_each(nodes_of(child) + child.pivots, nodes_of(child) + child.size, add);
        waiting.pop_back();
      }
      if (!root) couples(index, first, first + pivots, add);
      std::sort(later.begin(), later.end());

      fronts.push_back({children, pivots, pivots + int(later.size()), int(nodes.size())});
      nodes.insert(nodes.end(), first, first + pivots);
      for (int i : later) nodes.push_back(ordering.nodes[i]);
      widest = std::max(widest, fronts.back().size);
      waiting.push_back(index);
    }
    nodes.shrink_to_fit();
  }

  // The ordering in which each marked front, but for the root, leaves its pivots to its parent.
  Ordering with_delays(const std::vector<bool>& delayed) const {
    // What a finished subtree hands to its parent: some groups, and the pivots that it put off.
    struct Handed {
      int groups = 0;
      std::vector<int> pivots;
    };
    std::vector<Handed> waiting;
    Ordering ordering;
    for (size_t index = 0; index < fronts.size(); index++) {
      const Front& front = fronts[index];
      Handed own;
      for (int c = 0; c < front.children; c++) {
        own.groups += waiting.back().groups;
        own.pivots.insert(own.pivots.end(), waiting.back().pivots.begin(),
                          waiting.back().pivots.end());
        waiting.pop_back();
      }
      own.pivots.insert(own.pivots.end(), nodes_of(front), nodes_of(front) + front.pivots);
      if (!delayed[index] || index + 1 == fronts.size()) {
        ordering.add_group(own.groups, own.pivots.data(), own.pivots.data() + own.pivots.size());
        own = {1, {}};
      }
      waiting.push_back(std::move(own));
    }
    const Front& root = fronts.back();
    ordering.nodes.insert(ordering.nodes.end(), nodes_of(root) + root.pivots,
                          nodes_of(root) + root.size);
    return ordering;
  }
};
