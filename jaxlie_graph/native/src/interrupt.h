// Ctrl-C. Python acts on a signal only when a call returns, so during a solve we hear it first.
#pragma once

#include <signal.h>

#include <stdexcept>

#include "kernel.h"

namespace jg {
namespace {

enum Hearing : int { kDeaf, kListening, kHeard = kInterrupted };
int hearing = kDeaf;  // atomic
void (*pythons_handler)(int) = nullptr;

[[noreturn]] void stop_for_interrupt() { throw std::runtime_error("interrupted by Ctrl-C"); }
bool was_interrupted() { return __atomic_load_n(&hearing, __ATOMIC_RELAXED) == kHeard; }

void on_interrupt(int number) {
  int expected = kListening;
  pythons_handler(number);
  __atomic_compare_exchange_n(&hearing, &expected, kHeard, false, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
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
bool finds_pythons_handler() {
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
  if (__atomic_exchange_n(&hearing, kDeaf, __ATOMIC_SEQ_CST) != kDeaf) replace_handler(pythons_handler);
  if (!listens || !finds_pythons_handler()) return;
  __atomic_store_n(&hearing, kListening, __ATOMIC_SEQ_CST);
  replace_handler(on_interrupt);
}

}  // namespace
}  // namespace jg
