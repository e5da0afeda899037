// Every tolerance that decides whether an answer is right, with its reason.
#pragma once
#include <limits>

namespace tolerance {

constexpr double epsilon = std::numeric_limits<double>::epsilon();

// When two subdomains count as equal. A looser value could give one the matrix of another.

// Coordinates are rounded relative to the domain, so the edges of a cell carry an error of
// epsilon / h. This allows for that on grids of a few thousand cells a side.
constexpr double same_cell = 5e-13;
// An element matrix holds products of several edges.
constexpr double same_entry = 4 * same_cell;
// The rows of a stiffness matrix sum to zero whatever the error in the edges. So a row sum differs
// by no more than its own round-off, unless a reaction term differs. However small that term is,
// it decides the solution of a nearly singular problem.
constexpr double same_row_sum = 4 * epsilon;
// The weights of a moment are differences of coordinates too. They only precondition.
constexpr double same_weight = 1e-11;

// When a property of one matrix counts as exact. Each is a few rounding errors.

constexpr double symmetric = 1e-14;
constexpr double zero_row_sum = 1e-14;
// Two entries that eliminate a cell's discontinuous unknowns are stored once if they agree to this.
constexpr double same_coupling = 1e-15;
// A pivot below this fraction of its column is not divided by.
constexpr double zero_pivot = 1e-14;
// Within this the adjoint's operator counts as a multiple of the transposed state operator. It can
// be loose, since decoupled solves only precondition.
constexpr double transposed = 1e-9;

// Deluxe scaling raises the diagonal of each block by this, which is above single precision.
constexpr double deluxe_shift = 1e-6;
// For adaptive constraints, a floating subdomain's Schur complement is made regular likewise.
constexpr double floating_shift = 1e-9;
// An eigenvector gives no new constraint if Gram-Schmidt leaves less than this share of it.
constexpr double new_weight = 1e-10;

// The verdict on a factorisation. verification.hpp defines its residual and its growth.

// A stable factorisation has a residual of at most `residual + residual_per_growth * growth`.
// Otherwise it is redone with real pivoting.
constexpr double residual = 1e-10;
constexpr double residual_per_growth = 1e-13;
// Factors of the state operator only precondition, so they are kept in single precision as long as
// their residual is below this.
constexpr double single_precision_residual = 1e-3;
// Beyond this growth the constraints probably leave a motion free, and more are added. A jump of
// 1e8 in a coefficient stays below it.
constexpr double suspicious_growth = 1e10;
// Beyond either of these no digit of a solve can be trusted.
constexpr double singular_growth = 1e14;
constexpr double useless_residual = 0.05;
// Real pivoting delays the pivots of a front whose multipliers exceed this, as MUMPS does.
constexpr double largest_multiplier = 1e3;

}  // namespace tolerance
