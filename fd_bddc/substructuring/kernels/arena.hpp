// Memory for matrices and factors. They are replaced by others of the same size, so freed blocks
// are kept by size. Page faults would cost as much as factorising, so pages are mapped many at a
// time.
#pragma once
#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <new>
#include <unordered_map>
#include <vector>

#ifndef MAP_POPULATE
#define MAP_POPULATE 0
#endif

class Arena {
  static constexpr size_t line = 64, small_slab = 1 << 22, large_slab = 1 << 26, small_slabs = 96;
  std::vector<std::pair<void*, size_t>> slabs;
  // For each size: the blocks that are free, and how many there are in all.
  std::unordered_map<size_t, std::pair<std::vector<void*>, size_t>> spare;
  char *next = nullptr, *end = nullptr;

  // A large problem gets huge pages. For a small one, a virtual machine takes longer to find these
  // than they save.
  void map_slab(size_t block) {
    const bool large = slabs.size() >= small_slabs || block > small_slab / 4;
    const size_t bytes = std::max<size_t>((large ? large_slab : small_slab) / block, 1) * block;
    slabs.reserve(slabs.size() + 1);
    void* slab = mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | (large ? 0 : MAP_POPULATE), -1, 0);
    if (slab == MAP_FAILED) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    if (large) madvise(slab, bytes, MADV_HUGEPAGE);
#endif
    slabs.emplace_back(slab, bytes);
    next = static_cast<char*>(slab);
    end = next + bytes;
  }

  // Gives a block back. Its list has room already, so this cannot throw.
  struct Return {
    std::vector<void*>* list;
    void operator()(void* block) const {
      if (list) list->push_back(block);
      else std::free(block);
    }
  };

 public:
  // A block must not outlive its arena.
  template <class T>
  using Block = std::unique_ptr<T[], Return>;

  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena() {
    for (auto [slab, bytes] : slabs) munmap(slab, bytes);
  }

  template <class T>
  Block<T> take(size_t count) {
#ifdef __SANITIZE_ADDRESS__  // It sees the ends of malloc's blocks only.
    return Block<T>(static_cast<T*>(std::malloc(count * sizeof(T))), Return{nullptr});
#endif
    const size_t bytes = (count * sizeof(T) / line + 1) * line;
    auto& [blocks, made] = spare[bytes];
    if (blocks.empty()) {
      if (blocks.capacity() <= made) blocks.reserve(2 * made + 1);
      if (size_t(end - next) < bytes) map_slab(bytes);
      blocks.push_back(next);
      next += bytes;
      made++;
    }
    Block<T> block(static_cast<T*>(blocks.back()), Return{&blocks});
    blocks.pop_back();
    return block;
  }
};
