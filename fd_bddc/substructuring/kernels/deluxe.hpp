// Deluxe scaling. On an interface class F, subdomain i has the weight W_i = inv(sum_j B_j) B_i,
// where B_i is the symmetric part of its Schur complement's block on F. The weights of a state
// operator serve state and adjoint alike.
#pragma once
#include "class_blocks.hpp"

// Fill in B_i for each subdomain and each of its classes, from the present factors.
inline void find_deluxe_blocks(const Solvers& solvers, In<int> place, ClassBlocks& blocks) {
  const int width = blocks.width;
  in_parallel(solvers.count(), [&](int i) {
    const Factors& factors = solvers.all[i].factors();
    const int fields = factors.fields;
    const int* places = place.data + solvers.subdomains.all[i].first_interface;
    REQUIRE(width <= fields);
    for (int b = blocks.first_block[i]; b < blocks.first_block[i + 1]; b++) {
      const int c = blocks.own_class[b], count = blocks.nodes.size(b);
      const size_t n = blocks.size(b), ld = size_t(count) * fields;
      Scratch<double> minor(ld * ld);
      Scratch<int> rows(n);
      factors.class_block(c, minor);
      for (int a = 0; a < count; a++)
        for (int f = 0; f < width; f++)
          rows[places[factors.basis.classes.begin(c)[a]] * width + f] = a * fields + f;
      take_symmetric_part(minor, ld, width < fields ? solvers.matrices.split.state_row : 0, rows, n,
                          blocks.block(b));
      // The shift keeps the sum regular where a class is all that two floating bodies share.
      for (size_t k = 0; k < n; k++) blocks.block(b)[k * (n + 1)] *= 1 + tolerance::deluxe_shift;
    }
  });
}

// Replace a symmetric matrix by minus its inverse. False if it is plainly not definite.
inline bool invert_and_negate(size_t n, double* A) {
  Scratch<double> diagonal(n);
  for (size_t i = 0; i < n; i++) diagonal[i] = A[i * n + i];
  bool definite = Sweep(n, A, Pivoting{true}).run(n);
  mirror(n, A, n);
  // The diagonal of a definite matrix, times that of its inverse, is at least 1.
  for (size_t i = 0; i < n; i++) definite &= -diagonal[i] * A[i * n + i] > 0.99;
  return definite;
}

class DeluxeWeights {
  static constexpr int blocks_at_once = 128;
  const int width;
  Lists nodes;
  Buffer<size_t> first_entry;
  Storage minus_weights;

 public:
  const int fields;
  const size_t broken_nodes;

  // Minus the inverse of class c's sum begins at inverse_sums[first[c]]. A class with first[c] = -1
  // gets no weights.
  DeluxeWeights(const ClassBlocks& blocks, In<int> first, const double* inverse_sums)
      : width(blocks.width),
        first_entry(blocks.count() + 1),
        fields(blocks.fields),
        broken_nodes(blocks.broken_nodes) {
    Buffer<int> kept(blocks.count());
    size_t widest = first_entry[0] = 0;
    for (int b = 0; b < blocks.count(); b++) {
      if (first[blocks.classes[b]] < 0) continue;
      const int k = nodes.count();
      first_entry[k + 1] = first_entry[k] + blocks.size(b) * blocks.size(b);
      widest = std::max(widest, blocks.size(kept[k] = b));
      nodes.append(blocks.nodes.begin(b), blocks.nodes.end(b));
    }
    // If state and adjoint take a pass each, each half of a node counts as a node.
    if (passes() == 2)
      for (int& node : nodes.items) node *= 2;
    minus_weights = Storage(first_entry[nodes.count()], widest, true);
    in_parallel(nodes.count(), blocks_at_once, [&](size_t begin, size_t end) {
      for (size_t k = begin; k < end; k++) {
        const size_t b = kept[k], n = blocks.size(b);
        Scratch<double> W(n * n);
        gemm('N', n, n, n, inverse_sums + first[blocks.classes[b]], n, blocks.block(b), n, assign,
             W, n);
        (minus_weights.first + first_entry[k]).set(n, n, W, n);
      }
    });
  }

  // Multiply broken vectors by W, which averages solutions, or by W^T, which shares residuals out.
  void apply(double* broken, int columns, bool transpose) const {
    const int lanes = columns * fields / width / passes();
    in_parallel(nodes.count(), blocks_at_once, [&](size_t begin, size_t end) {
      for (size_t k = begin; k < end; k++) {
        const Square minus_W{nodes.size(k) * width, false, minus_weights.first + first_entry[k]};
        const size_t room = Piece::room(minus_W.n, lanes);
        Scratch<double> space(2 * room);
        const Piece x{space, minus_W.n, lanes}, y{space + room, minus_W.n, lanes};
        for (int pass = 0; pass < passes(); pass++) {
          x.gather(nodes.begin(k), width, broken + pass * width * lanes);
          y.clear();
          minus_W.subtract(x, y, transpose);
          y.scatter(nodes.begin(k), width, broken + pass * width * lanes);
        }
      }
    });
  }

 private:
  // The products take a scalar state and its adjoint at once, as two columns. A vector state and
  // its adjoint take a pass each.
  int passes() const { return width == 1 ? 1 : fields / width; }
};
