// Shares the turns of a loop out among threads.
//
// Which thread takes a turn is left to chance. So a turn must write only what is its own, and sums
// over turns are formed afterwards, in order. Results then do not depend on the number of threads.
#pragma once
#include <pthread.h>
#include <signal.h>

#include <atomic>
#include <cfenv>
#include <exception>

#define NOINLINE __attribute__((noinline))
#define INLINE __attribute__((always_inline)) inline

// A reference to a lambda. Unlike a template, a function that takes one is compiled only once.
template <class Signature>
class Callback;

template <class Result, class... Arguments>
class Callback<Result(Arguments...)> {
  const void* object;
  Result (*call)(const void*, Arguments...);

 public:
  template <class Function>
  Callback(const Function& function)
      : object(&function), call([](const void* object, Arguments... arguments) -> Result {
          return (*static_cast<const Function*>(object))(arguments...);
        }) {}

  Result operator()(Arguments... arguments) const { return call(object, arguments...); }
};

namespace threads {

// How many the present call from Python may use.
inline thread_local int count = 1;
// Within a loop, this thread's number among those that share it.
inline thread_local int number = 0;

struct Loop {
  Callback<void(int)> body;
  const int turns;
  std::fenv_t rounding{};
  std::atomic<int> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error{};

  NOINLINE void take_turns() noexcept {
    try {
      for (int turn; !failed && (turn = next++) < turns;) body(turn);
    } catch (...) {
      if (!failed.exchange(true)) error = std::current_exception();
    }
  }
};

// Threads that sleep until there is a loop. They are started when first needed, and never end.
class Pool {
  pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t posted = PTHREAD_COND_INITIALIZER, finished = PTHREAD_COND_INITIALIZER;
  Loop* loop = nullptr;
  int started = 0, wanted = 0, busy = 0;

  void serve() {
    pthread_mutex_lock(&lock);
    for (;;) {
      while (!wanted) pthread_cond_wait(&posted, &lock);
      number = wanted--;
      busy++;
      pthread_mutex_unlock(&lock);
      std::fesetenv(&loop->rounding);
      loop->take_turns();
      pthread_mutex_lock(&lock);
      if (!--busy) pthread_cond_signal(&finished);
    }
  }

  // They block all signals, so that Ctrl-C reaches Python's thread.
  void start(int helpers) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    auto serve = [](void* pool) -> void* { return static_cast<Pool*>(pool)->serve(), nullptr; };
    for (pthread_t thread; started < helpers && !pthread_create(&thread, nullptr, serve, this);)
      started++;
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
  }

 public:
  // The caller takes turns too, and all of them if the pool is at work for another.
  void run(Loop& given, int helpers) {
    pthread_mutex_lock(&lock);
    const bool is_free = !loop;
    if (is_free) {
      if (started < helpers) start(helpers);
      loop = &given;
      wanted = started < helpers ? started : helpers;
    }
    pthread_mutex_unlock(&lock);
    if (is_free) pthread_cond_broadcast(&posted);
    given.take_turns();
    if (!is_free) return;
    pthread_mutex_lock(&lock);
    wanted = 0;
    while (busy) pthread_cond_wait(&finished, &lock);
    loop = nullptr;
    pthread_mutex_unlock(&lock);
  }
};

inline Pool pool;
// A forked process has none of its parent's threads.
inline const int forgets_at_fork = pthread_atfork(nullptr, nullptr, [] { pool = Pool(); });

}  // namespace threads

// Call body(0), ..., body(turns - 1) in any order. A loop within the body stays in its thread.
NOINLINE inline void in_parallel(int turns, Callback<void(int)> body) {
  const int count = threads::count;
  if (count < 2 || turns < 2) {
    for (int turn = 0; turn < turns; turn++) body(turn);
    return;
  }
  threads::Loop loop{body, turns};
  std::fegetenv(&loop.rounding);
  threads::count = 1;
  threads::pool.run(loop, (count < turns ? count : turns) - 1);
  threads::count = count;
  if (loop.error) std::rethrow_exception(loop.error);
}

// Call body(first, last) for consecutive runs of `size` items, which together are n.
NOINLINE inline void in_parallel(size_t n, size_t size, Callback<void(size_t, size_t)> body) {
  in_parallel((n + size - 1) / size, [&](int run) {
    const size_t first = run * size;
    body(first, n - first < size ? n : first + size);
  });
}
