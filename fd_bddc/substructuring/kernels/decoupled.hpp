// The local solver that treats the state and the adjoint as two right-hand sides of the state
// operator A. Only its coarse matrix couples them: it is the whole system in the coarse basis of A.
#pragma once
#include "local_matrix.hpp"
#include "verification.hpp"

// The factors of A, and its coarse basis. They outlive the active sets, which change only L and N.
struct StateFactors : VerifiedFactors {
  Storage bases[2];  // of A and, unless it is symmetric, of its transpose

  StateFactors(const Sparse& A, bool symmetric, const PrimalBasis& basis)
      : VerifiedFactors(A, symmetric, basis, rough_preconditioning) {
    if (status != ok) factors.reset();  // The subdomain needs the exact factors.
    for (int transpose = 0; factors && transpose <= !factors->symmetric(); transpose++)
      bases[transpose] = factors->coarse_basis(transpose);
  }

  size_t columns() const { return size_t(factors->basis.primal()) * factors->fields; }
};

// P^T B P, where B is L or N, and P the coarse basis of A or of its transpose.
class Projection {
  Origin origin;

 public:
  std::vector<double> entries;

  // Form the product again, unless the block and the factors are those of the last call.
  // `state_origin` is what the factors were made from.
  NOINLINE void follow(const Block& block, const StateFactors& state, Origin state_origin,
                       bool transpose) {
    state_origin.ids[2] = block.id;
    if (origin == state_origin) return;
    const size_t half = block.fields, n = block.shape.nodes * half, m = state.columns();
    origin = {};
    entries.assign(m * m, 0.);
    if (!block.vanishes && m) {
      Scratch<double> room(n * m), tests(n * m), products(n * m);
      const double* P =
          state.bases[transpose && !state.factors->symmetric()].first.as_doubles(n * m, room);
      const Sparse B = block.view();
      size_t used = 0;  // Where the control is active, the rows of N vanish.
      for (size_t node = 0; node < size_t(block.shape.nodes); node++)
        for (size_t f = 0; f < half; f++) {
          double* product = products + used * m;
          bool started = false;
          for (int slot = B.row_start[node]; slot < B.row_start[node + 1]; slot++)
            for (size_t g = 0; g < half; g++)
              if (const double entry = B.block(slot)[f * half + g]; entry != 0) {
                if (!std::exchange(started, true)) clear(product, m);
                add_multiple(m, entry, P + (B.columns[slot] * half + g) * m, product);
              }
          if (started) copy_entries(m, P + (node * half + f) * m, tests + used++ * m);
        }
      gemm('T', m, m, used, tests, m, products, m, assign, entries.data(), m);
    }
    origin = state_origin;
  }

  bool is_symmetric(size_t m) const {
    double difference = 0, size = 0;
    for (size_t i = 0; i < m; i++)
      for (size_t j = 0; j <= i; j++) {
        difference += std::fabs(entries[i * m + j] - entries[j * m + i]);
        size += std::fabs(entries[i * m + j]);
      }
    return difference <= tolerance::transposed * size;
  }
};

// Write the local coarse matrix, with the fields of a constraint adjacent as those of a node are.
// Returns whether it is symmetric, as it is for the paper's order of the equations.
inline bool write_coarse(const StateFactors& state, const Projection& L, const Projection& N,
                         Split split, double adjoint_scale, double* coarse) {
  const size_t m = state.columns(), half = split.half;
  const double* A = state.factors->coarse.data();
  Scratch<int> place(m);
  for (size_t i = 0; i < m; i++) place[i] = i / half * 2 * half + i % half;
  for (size_t i = 0; i < m; i++) {
    double* state_row = coarse + (place[i] + split.state_row) * 2 * m;
    double* adjoint_row = coarse + (place[i] + split.adjoint_row) * 2 * m;
    for (size_t j = 0; j < m; j++) {
      state_row[place[j]] = A[i * m + j];
      state_row[place[j] + half] = N.entries[i * m + j];
      adjoint_row[place[j]] = L.entries[i * m + j];
      adjoint_row[place[j] + half] = adjoint_scale * A[j * m + i];
    }
  }
  return split.adjoint_row == 0 && std::fabs(adjoint_scale - 1) <= tolerance::symmetric &&
         L.is_symmetric(m) && N.is_symmetric(m);
}
