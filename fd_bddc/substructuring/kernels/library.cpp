// The functions that Python calls. Each loops over subdomains, so that Python does not.
#include "class_calls.hpp"
#include "coarse_calls.hpp"
#include "matrix_calls.hpp"
#include "solve_calls.hpp"
#include "subdomain_calls.hpp"
#include "vector_calls.hpp"

// Take the addresses of the routines in direct/gemm.hpp, in turn. Each arrives as the bytes of some
// integers.
void use_lapack(In<int> addresses) {
  using namespace lapack;
  void* const routines[] = {&dgemm, &dgesv, &dpotrf, &dpotri, &dsygv};
  REQUIRE(addresses.size() * sizeof(int) == sizeof(routines));
  for (size_t i = 0; i < std::size(routines); i++)
    std::memcpy(routines[i], &addresses[i * sizeof(void*) / sizeof(int)], sizeof(void*));
}
EXPORT(use_lapack)

// Judge a test solve of the coarse problem as verification.hpp judges a local one. The result's
// bits 0, 1 and 2 say whether it is stable, regular and usable.
int judge_accuracy(double residual, double growth) {
  const Accuracy accuracy{residual, growth};
  return accuracy.stable() | accuracy.regular() << 1 | accuracy.usable() << 2;
}
EXPORT(judge_accuracy)
