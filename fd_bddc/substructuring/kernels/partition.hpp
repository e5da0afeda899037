// The loops over all cells that partitioning needs.
#pragma once
#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

struct Centre {
  float x[3];
  int cell;
};

// Recursive coordinate bisection into the parts first_part, ..., first_part + parts - 1.
inline void bisect(Centre* first, Centre* last, int first_part, int parts, int* part) {
  if (parts == 1) {
    for (; first != last; first++) part[first->cell] = first_part;
    return;
  }
  float low[] = {INFINITY, INFINITY, INFINITY}, high[] = {-INFINITY, -INFINITY, -INFINITY},
        width[3];
  for (Centre* c = first; c != last; c++)
    for (int i = 0; i < 3; i++)
      low[i] = std::min(low[i], c->x[i]), high[i] = std::max(high[i], c->x[i]);
  for (int i = 0; i < 3; i++) width[i] = high[i] - low[i];
  const int axis = std::max_element(width, width + 3) - width;

  // If the parts were cubes, they would stand in this many layers. Cut between two of them.
  double volume = 1;
  int dim = 0;
  for (float w : width)
    if (w * parts > width[axis]) volume *= w / width[axis], dim++;
  const int layers =
      std::clamp(int(std::lround(std::pow(parts / volume, 1. / std::max(dim, 1)))), 2, parts);
  const int lower = std::lround(double(parts) * (layers / 2) / layers);
  Centre* middle = first + (last - first) * lower / parts;
  std::nth_element(first, middle, last, [=](auto& a, auto& b) { return a.x[axis] < b.x[axis]; });
  bisect(first, middle, first_part, lower, part);
  bisect(middle, last, first_part + lower, parts - lower, part);
}

// Smooth jagged cuts. The cells of one part around a vertex move to another part there, if that
// lowers the number of pairs of a vertex and a part, which is the size of the broken interface.
inline void smooth(int cells, int nn, const int* cell_nodes, int nodes, int* part) {
  std::vector<int> start(nodes + 1), around(size_t(cells) * nn), parts, group, touched;
  for (size_t use = 0; use < around.size(); use++) start[cell_nodes[use] + 1]++;
  std::partial_sum(start.begin(), start.end(), start.begin());
  std::vector<int> next(start);
  for (size_t use = 0; use < around.size(); use++) around[next[cell_nodes[use]]++] = use / nn;
  auto add = [](std::vector<int>& set, int item) {
    if (std::find(set.begin(), set.end(), item) == set.end()) set.push_back(item);
  };
  auto pairs = [&](int p) {
    return std::count_if(touched.begin(), touched.end(), [&](int node) {
      return std::any_of(around.data() + start[node], around.data() + start[node + 1],
                         [&](int cell) { return part[cell] == p; });
    });
  };

  for (int sweep = 0; sweep < 4; sweep++)
    for (int node = 0; node < nodes; node++) {
      parts.clear();
      for (int i = start[node]; i < start[node + 1]; i++) add(parts, part[around[i]]);
      for (int from : parts)
        for (int to : parts) {
          if (to == from) continue;
          group.clear(), touched.clear();
          for (int i = start[node]; i < start[node + 1]; i++)
            if (part[around[i]] == from) group.push_back(around[i]);
          for (int cell : group)
            for (int a = 0; a < nn; a++) add(touched, cell_nodes[size_t(cell) * nn + a]);
          const auto before = pairs(from) + pairs(to);
          for (int cell : group) part[cell] = to;
          if (pairs(from) + pairs(to) >= before)
            for (int cell : group) part[cell] = from;
        }
    }
}

// Renumber the parts, in their order, so that each connected piece is a part of its own.
inline void split_pieces(int cells, int nn, const int* cell_nodes, int nodes, int parts,
                         int* part) {
  std::vector<int> start(parts + 1), sorted(cells), root(cells), seen_in(nodes, -1), seen_by(nodes);
  for (int cell = 0; cell < cells; cell++) start[part[cell] + 1]++;
  std::partial_sum(start.begin(), start.end(), start.begin());
  std::vector<int> next(start);
  for (int cell = 0; cell < cells; cell++) sorted[next[part[cell]]++] = cell;
  std::iota(root.begin(), root.end(), 0);
  auto find = [&](int i) {
    while (root[i] != i) i = root[i] = root[root[i]];
    return i;
  };
  int pieces = 0;
  for (int p = 0; p < parts; p++) {
    for (int i = start[p]; i < start[p + 1]; i++)
      for (int a = 0; a < nn; a++) {
        const int node = cell_nodes[size_t(sorted[i]) * nn + a];
        if (seen_in[node] != p) seen_in[node] = p, seen_by[node] = i;
        const int mine = find(i), theirs = find(seen_by[node]);
        root[std::max(mine, theirs)] = std::min(mine, theirs);
      }
    for (int i = start[p]; i < start[p + 1]; i++)
      part[sorted[i]] = root[i] == i ? pieces++ : part[sorted[find(i)]];
  }
}
