// Ctrl-C. Python acts on a signal only when a call returns, so during a solve we hear it first.
#pragma once

#include <signal.h>

#include <stdexcept>

namespace jg {
namespace {

int is_interrupted = 0;  // atomic; never set outside `listen_for_interrupt`
void (*pythons_handler)(int) = nullptr;

[[noreturn]] void stop_for_interrupt() { throw std::runtime_error("interrupted by Ctrl-C"); }
bool was_interrupted() { return __atomic_load_n(&is_interrupted, __ATOMIC_RELAXED); }

void on_interrupt(int number) {
  pythons_handler(number);
  __atomic_store_n(&is_interrupted, 1, __ATOMIC_RELAXED);
}

// Gives the handler that was there. `signal` would change the flags that Python set.
auto replace_handler(void (*handler)(int)) {
#if defined(_WIN32)
  return signal(SIGINT, handler);
#else
  struct sigaction action;
  sigaction(SIGINT, nullptr, &action);
  const auto old = action.sa_handler;
  action.sa_handler = handler;
  return sigaction(SIGINT, &action, nullptr), old;
#endif
}

// Another library may have taken the signal from Python, and is then left alone.
bool has_plain_handler() {
#if defined(_WIN32)
  pythons_handler = signal(SIGINT, SIG_IGN), signal(SIGINT, pythons_handler);
#else
  struct sigaction action;
  if (sigaction(SIGINT, nullptr, &action) || action.sa_flags & SA_SIGINFO) return false;
  pythons_handler = action.sa_handler;
#endif
  return pythons_handler != SIG_DFL && pythons_handler != SIG_IGN;
}

// From the main thread only.
void listen_for_interrupt(bool listens) {
  static bool is_listening = false;
  if (listens && !is_listening && has_plain_handler()) replace_handler(on_interrupt), is_listening = true;
  if (!listens && is_listening) replace_handler(pythons_handler), is_listening = false;
  __atomic_store_n(&is_interrupted, 0, __ATOMIC_RELAXED);
}

}  // namespace
}  // namespace jg
