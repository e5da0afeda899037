// The functions that Python calls. Each loops over subdomains, so that Python does not.
#include "coarse_calls.hpp"
#include "deluxe_calls.hpp"
#include "setup_calls.hpp"
#include "solve_calls.hpp"
#include "vector_calls.hpp"

// An address has 64 bits, so it arrives as the bytes of an array.
void use_blas(In<int> dgemm_address, In<int> dgesv_address) {
  REQUIRE(dgemm_address.size() * sizeof(int) == sizeof(dgemm));
  REQUIRE(dgesv_address.size() * sizeof(int) == sizeof(dgesv));
  std::memcpy(&dgemm, dgemm_address.data, sizeof(dgemm));
  std::memcpy(&dgesv, dgesv_address.data, sizeof(dgesv));
}
EXPORT(use_blas)

// The tolerances by which Python judges the coarse problem as verification.hpp does a local one.
int judge_accuracy(double residual, double growth) {
  const Accuracy accuracy{residual, growth};
  return accuracy.stable() | accuracy.regular() << 1 | accuracy.usable() << 2;
}
EXPORT(judge_accuracy)
