// The local solver that treats the state and the adjoint as two right-hand sides of the state
// operator. Only its coarse matrix couples them: it is the whole system in the coarse basis of A.
#pragma once
#include "state_factors.hpp"

class Decoupled {
  // P^T B P, where P is a coarse basis and B the block of K from this row and column on.
  static std::vector<double> project(const LocalMatrix& K, int row, int column,
                                     const StateFactors& state, bool transposed_basis) {
    const Pattern& pattern = K.shape->pattern;
    const size_t n = state.rows(), m = state.columns();
    double *P = scratch<Decoupled>(3 * n * m), *tests = P + n * m, *products = tests + n * m;
    std::copy_n(state.basis(transposed_basis), n * m, P);
    size_t used = 0;  // Where the control is active, the rows of N vanish.
    with_fields(K.fields / 2, [&](auto half) {
      for (int node = 0; node < K.shape->nodes; node++)
        for (int f = 0; f < half; f++) {
          double* __restrict product = products + used * m;
          bool started = false;
          for (int slot = pattern.row_start[node]; slot < pattern.row_start[node + 1]; slot++)
            for (int g = 0; g < half; g++) {
              const double entry = K.block(slot)[(row + f) * 2 * half + column + g];
              if (entry == 0) continue;
              if (!std::exchange(started, true)) std::fill_n(product, m, 0.);
              const double* trial = P + (pattern.columns[slot] * half + g) * m;
              for (size_t j = 0; j < m; j++) product[j] += entry * trial[j];
            }
          if (started) std::copy_n(P + (node * half + f) * m, m, tests + used++ * m);
        }
    });
    std::vector<double> projected(m * m);
    gemm("T", m, m, used, 1, tests, m, products, m, 0, projected.data(), m);
    return projected;
  }

  std::vector<double> misfit, control;  // L and N in the coarse basis

 public:
  const std::shared_ptr<const StateFactors> state;
  const Coupling coupling;

  // What has not changed since `before`, which may be null, is taken from there.
  Decoupled(const LocalMatrix& K, Split split, const Coupling& coupling,
            std::shared_ptr<const StateFactors> given, const Decoupled* before)
      : state(std::move(given)), coupling(coupling) {
    if (before && before->state != state) before = nullptr;
    misfit = before && before->coupling.misfit_checksum == coupling.misfit_checksum
                 ? before->misfit
                 : project(K, split.adjoint_row, split.state_column(), *state, false);
    control = before && before->coupling.control_checksum == coupling.control_checksum
                  ? before->control
                  : project(K, split.state_row, split.adjoint_column(), *state, true);
  }

  // Whether the local coarse matrix is, as it is for the paper's order of the equations.
  bool is_symmetric(Split split) const {
    const size_t m = state->columns();
    auto is_own_transpose = [m](const std::vector<double>& B) {
      double difference = 0, size = 0;
      for (size_t i = 0; i < m; i++)
        for (size_t j = 0; j <= i; j++) {
          difference += std::fabs(B[i * m + j] - B[j * m + i]);
          size += std::fabs(B[i * m + j]);
        }
      return difference <= tolerance::transposed * size;
    };
    return split.adjoint_row == 0 &&
           std::fabs(coupling.adjoint_scale - 1) <= tolerance::symmetric &&
           is_own_transpose(misfit) && is_own_transpose(control);
  }

  // Write the local coarse matrix, with the fields of a constraint adjacent as those of a node are.
  void write_coarse(Split split, double* coarse) const {
    const size_t m = state->columns(), half = split.half;
    const std::vector<double>& A = *state->coarse;
    std::vector<size_t> place(m);
    for (size_t i = 0; i < m; i++) place[i] = i / half * 2 * half + i % half;
    for (size_t i = 0; i < m; i++) {
      double* state_row = coarse + (place[i] + split.state_row) * 2 * m;
      double* adjoint_row = coarse + (place[i] + split.adjoint_row) * 2 * m;
      for (size_t j = 0; j < m; j++) {
        state_row[place[j]] = A[i * m + j];
        state_row[place[j] + half] = control[i * m + j];
        adjoint_row[place[j]] = misfit[i * m + j];
        adjoint_row[place[j] + half] = coupling.adjoint_scale * A[j * m + i];
      }
    }
  }
};

// The solves of `Factors` for `Pair`s: the first member with A, and the second with s A^T.
template <class Real>
class PairSolver {
  const Factors<Real>& factors;
  const Pair inverse_scale;
  const int interior, interface, primal;  // numbers of pairs

  // Call stage(x, y, transpose) for both members at once or, if A is not symmetric, in turn.
  template <class Stage>
  void for_both(Pair* x, int x_size, Pair* y, int y_size, bool transpose, Stage stage) const {
    if (factors.symmetric()) return stage(x, y, transpose);
    double *one_x = scratch<PairSolver>(x_size + y_size), *one_y = one_x + x_size;
    for (int member : {0, 1}) {
      for (int i = 0; i < x_size; i++) one_x[i] = x[i].v[member];
      for (int i = 0; i < y_size; i++) one_y[i] = y[i].v[member];
      stage(one_x, one_y, transpose != member);
      for (int i = 0; i < x_size; i++) x[i].v[member] = one_x[i];
      for (int i = 0; i < y_size; i++) y[i].v[member] = one_y[i];
    }
  }

  void divide_by_scale(Pair* loads, int size) const {
    for (int i = 0; i < size; i++) loads[i].v *= inverse_scale.v;
  }

 public:
  PairSolver(const Factors<Real>& factors, const Shape& shape, int half, double adjoint_scale)
      : factors(factors),
        inverse_scale{Pair::Vector{1, 1 / adjoint_scale}},
        interior(shape.interior * half),
        interface(shape.interface() * half),
        primal(shape.basis.primal() * half) {}

  void condense(Pair* b, bool transpose) const {
    for_both(b, interior + interface, nullptr, 0, transpose,
             [&](auto* b, auto*, bool transpose) { factors.condense(b, transpose); });
  }

  void extend(Pair* x, bool transpose) const {
    divide_by_scale(x, interior);
    for_both(x, interior + interface, nullptr, 0, transpose,
             [&](auto* x, auto*, bool transpose) { factors.extend(x, transpose); });
  }

  void restrict_to_primal(Pair* r, Pair* loads, bool transpose) const {
    for_both(r, interface, loads, primal, transpose, [&](auto* r, auto* loads, bool transpose) {
      factors.restrict_to_primal(r, loads, transpose);
    });
  }

  void solve_dual(Pair* r, Pair* values, bool transpose) const {
    divide_by_scale(r, interface);
    for_both(r, interface, values, primal, transpose, [&](auto* r, auto* values, bool transpose) {
      factors.solve_dual(r, values, transpose);
    });
  }
};
