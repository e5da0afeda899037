// The multifrontal method: it eliminates the unknowns of a sparse matrix front by front.
//
// A solve takes `width` right-hand sides, as the columns of a matrix in which the rows of a node's
// fields are adjacent.
#pragma once
#include "elimination.hpp"
#include "tree.hpp"

// The dense fronts that wait for their parents. Their memory serves one factorisation after
// another.
using FrontStack = std::vector<Buffer<double>>;

struct SchurComplement {
  double* entries;  // on the kept unknowns, valid until the stack is used again
  size_t ld;
};

class Multifrontal {
  const Tree* tree = nullptr;
  int fields = 1;
  bool symmetric = false;
  Storage storage;
  Stored end;

  Elimination elimination(const Front& front, Stored data) const {
    return {front.pivots * fields, (front.size - front.pivots) * fields, symmetric, data};
  }

  // Add a child's Schur complement to the m x m front F, in which a node stands at `position`.
  void add_child(const Front& child, const double* from, const int* position, double* __restrict F,
                 size_t m) const {
    const size_t count = child.size - child.pivots;
    Scratch<int> places(count);
    int* const to = places;
    for (size_t i = 0; i < count; i++) to[i] = position[tree->nodes_of(child)[child.pivots + i]];
    with_size(fields, [=, upper = symmetric](auto nc) {
      const size_t k = child.pivots * nc, ld = child.size * nc;
      for (size_t i = 0; i < count; i++)
        for (int f = 0; f < nc; f++) {
          const double* row = from + (k + i * nc + f) * ld + k;
          double* target = F + (to[i] + f) * m;
          for (size_t j = upper ? i : 0; j < count; j++)
            add_multiple(nc, 1, row + j * nc, target + to[j]);
        }
    });
  }

 public:
  std::vector<int> poor;  // the fronts whose pivots were too small

  // Eliminate the tree's pivots, and return the Schur complement on the kept unknowns. With
  // `single` the factors are stored in single precision. The tree must outlive them.
  //
  // fill(index, F, m, position) adds the matrix's own entries to an m x m front. The unknowns of a
  // node begin there at position[node], which is negative for a node that is already eliminated.
  NOINLINE SchurComplement factorise(const Tree& given, Pivoting pivoting, bool single,
                                     FrontStack& stack,
                                     Callback<void(int, double*, size_t, const int*)> fill) {
    tree = &given;
    fields = pivoting.fields;
    symmetric = pivoting.symmetric;
    poor.clear();
    size_t entries = 0;
    for (const Front& front : tree->fronts) entries += elimination(front, {}).size();
    storage = {};
    storage = Storage(entries, tree->widest * fields, single);
    end = storage.first;

    const int count = tree->fronts.size();
    Scratch<int> position(tree->node_count), waiting(count);  // the fronts on the stack
    for (int index = 0, top = 0; index < count; index++) {
      const Front& front = tree->fronts[index];
      const size_t m = front.size * fields;
      const int* nodes = tree->nodes_of(front);
      for (int i = 0; i < front.size; i++) position[nodes[i]] = i * fields;
      if (int(stack.size()) <= top) stack.emplace_back();
      double* F = stack[top].with_room(m * m);
      if (!symmetric || m <= 64) clear(F, m * m);
      else
        for (size_t i = 0; i < m; i++) {
          const size_t start = std::max(int(i) - std::max(Sweep::band(m), fields), 0);
          clear(F + i * m + start, m - start);
        }
      fill(index, F, m, position);
      for (int child = top - front.children; child < top; child++)
        add_child(tree->fronts[waiting[child]], stack[child], position, F, m);

      const Elimination factors = elimination(front, end);
      if (!factors.compute(F, pivoting)) poor.push_back(index);
      end = end + factors.size();
      for (int i = 0; i < front.pivots; i++) position[nodes[i]] = -1;
      if (front.children) std::swap(stack[top - front.children], stack[top]);
      top -= front.children;
      waiting[top++] = index;
    }
    const size_t k = tree->fronts.back().pivots * fields, m = tree->fronts.back().size * fields;
    double* kept = stack[0] + (k < m ? k * m + k : 0);
    if (symmetric) mirror(m - k, kept, m);
    return {kept, m};
  }

  // Move the right-hand side to the kept unknowns.
  NOINLINE void forward(double* b, int width, bool transpose) const {
    const size_t room = Piece::room(tree->widest * fields, width);
    Scratch<double> space(2 * room);
    Stored data = storage.first;
    for (const Front& front : tree->fronts) {
      const Elimination factors = elimination(front, data);
      const int* nodes = tree->nodes_of(front);
      const Piece load{space, factors.k, width}, rest{space + room, factors.r, width};
      load.gather(nodes, fields, b);
      rest.clear();
      subtract_product<transposed>(factors.k, factors.r, transpose ? factors.X() : factors.Y(),
                                   load, rest);
      rest.add_to(nodes + front.pivots, fields, b);
      data = data + factors.size();
    }
  }

  // Solve for the eliminated unknowns. On entry x holds the solution at the kept unknowns, and
  // elsewhere what `forward` left. Unless it is `loaded`, the right-hand side is zero, and is not
  // read.
  NOINLINE void backward(double* x, int width, bool transpose, bool loaded = true) const {
    const size_t room = Piece::room(tree->widest * fields, width);
    Scratch<double> space(3 * room);
    Stored data = end;
    for (size_t index = tree->fronts.size(); index--;) {
      const Front& front = tree->fronts[index];
      data = data + -ptrdiff_t(elimination(front, data).size());
      // The next front lies just before this one, where the processor does not look.
      for (int byte = 64; byte <= 2048; byte += 64) __builtin_prefetch(data.bytes - byte);
      const Elimination factors = elimination(front, data);
      const int* nodes = tree->nodes_of(front);
      const Piece load{space, factors.k, width}, rest{space + room, factors.r, width},
          solved{space + 2 * room, factors.k, width};
      if (loaded) load.gather(nodes, fields, x);
      rest.gather(nodes + front.pivots, fields, x);
      solved.clear();
      if (loaded) factors.minus_G.subtract(load, solved, transpose);
      subtract_product<plain>(factors.k, factors.r, transpose ? factors.Y() : factors.X(), rest,
                              solved);
      solved.scatter(nodes, fields, x);
    }
  }
};
