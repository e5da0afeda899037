// Memory for factors. They are replaced by others of the same size, so freed blocks are kept by
// size. Page faults would cost as much as factorising, so pages are mapped many at a time.
#pragma once
#include <sys/mman.h>

#include <algorithm>
#include <new>
#include <unordered_map>
#include <vector>

#ifndef MAP_POPULATE
#define MAP_POPULATE 0
#endif

class Arena {
  static constexpr size_t small_slabs = 96;
  std::vector<std::pair<void*, size_t>> slabs;
  std::unordered_map<size_t, std::vector<double*>> spare;
  double *next = nullptr, *end = nullptr;

 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena() {
    for (auto [slab, bytes] : slabs) munmap(slab, bytes);
  }

  double* take(size_t numbers) {
    if (auto& blocks = spare[numbers]; !blocks.empty()) {
      double* block = blocks.back();
      blocks.pop_back();
      return block;
    }
    numbers = (numbers + 7) / 8 * 8;
    if (size_t(end - next) < numbers) {
      // A large problem gets huge pages. For a small one, a virtual machine takes longer to find
      // these than they save.
      const bool large = slabs.size() >= small_slabs || numbers > 1 << 17;
      const size_t block = std::max<size_t>(numbers, 8);
      const size_t count = std::max<size_t>((large ? 1 << 23 : 1 << 19) / block, 1) * block;
      const size_t bytes = count * sizeof(double);
      void* slab = mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | (large ? 0 : MAP_POPULATE), -1, 0);
      if (slab == MAP_FAILED) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
      if (large) madvise(slab, bytes, MADV_HUGEPAGE);
#endif
      slabs.emplace_back(slab, bytes);
      next = static_cast<double*>(slab), end = next + count;
    }
    return (next += numbers) - numbers;
  }

  void give_back(double* block, size_t numbers) { spare[numbers].push_back(block); }
};
