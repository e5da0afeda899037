// Arrays that are not filled when they are made: lasting ones, and scratch space.
#pragma once
#include <cstdlib>
#include <new>
#include <utility>

#include "threads.hpp"

NOINLINE inline void* allocate(size_t bytes) {
  if (void* block = std::malloc(bytes ? bytes : 1)) return block;
  throw std::bad_alloc();
}

template <class T>
class Buffer {
  T* entries = nullptr;
  size_t length = 0;

 public:
  Buffer() = default;
  explicit Buffer(size_t n) : entries(static_cast<T*>(allocate(n * sizeof(T)))), length(n) {}
  Buffer(Buffer&& other) noexcept { *this = std::move(other); }
  ~Buffer() { std::free(entries); }

  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(entries, other.entries);
    std::swap(length, other.length);
    return *this;
  }

  size_t size() const { return length; }
  operator T*() const { return entries; }

  // Room for at least n entries. Those that it held may be lost.
  T* with_room(size_t n) {
    if (length < n || !entries) *this = Buffer(n + n / 8);
    return entries;
  }
};

// Each thread keeps a buffer for each depth to which scratch arrays are nested.
class ScratchStack {
  static constexpr int deepest = 32;
  Buffer<char> buffers[deepest];
  int depth = 0;

 public:
  NOINLINE static ScratchStack& own() {
    static thread_local ScratchStack stack;
    return stack;
  }

  NOINLINE void* push(size_t bytes) {
    if (depth == deepest) throw std::bad_alloc();
#ifdef __SANITIZE_ADDRESS__  // It sees the ends of malloc's blocks only.
    buffers[depth] = Buffer<char>(bytes);
#endif
    void* space = buffers[depth].with_room(bytes);
    depth++;
    return space;
  }

  void pop() { depth--; }
};

// Space for n entries until the end of the scope. It must be a local variable, or part of one.
template <class T>
class Scratch {
  ScratchStack& stack = ScratchStack::own();
  T* const entries;

 public:
  explicit Scratch(size_t n) : entries(static_cast<T*>(stack.push(n * sizeof(T)))) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { stack.pop(); }

  operator T*() const { return entries; }
};
