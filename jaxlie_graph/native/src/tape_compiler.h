// Compiles the scalar operations that rows/_nodes.py records into the table that `Rows` runs.
//
// One-hot tangents are cheap only if products with a constant zero are dropped, and that is wrong
// where the other factor is not finite, or where the sign of a zero decides something. So a table
// has up to two passes. The quick one drops zeros and guards what it assumed; the rows that fail
// its guard are run again by the exact one.
//
// The table is the number of passes, of input elements and of results. Each pass follows, as
// `Pass::write` lays it out, and last comes a flag for each input: whether the rows share it.
#pragma once

#include <limits>

#include "tape_schedule.h"

namespace jg {
namespace {

// Each of the recorded nodes is an operation and three fields, which name earlier nodes.
template <class T>
Program<T> exact_program(const Node* recorded, Index n, const double* constants,
                         const Index* results, Index n_results) {
  Program<T> program = {ScalarGraph<T>(n), {}, {}};
  std::vector<Value> value(n);
  for (Index k = 0; k < n; ++k) {
    const auto& [op, in] = recorded[k];
    auto fields = in;
    for (int j = 0; j < count_operands(op); ++j) fields[j] = value[in[j]];
    value[k] = op == kConstant     ? program.graph.constant(constants[in[0]])
               : op == kInput      ? program.graph.input(in[0], in[1])
               : is_arithmetic(op) ? program.graph.apply(op, fields[0], fields[1], fields[2])
                                   : program.graph.place(op, fields);
  }
  for (Index k = 0; k < n_results; ++k) program.results.push_back(value[results[k]]);
  return program;
}

// How many leading operands are sure to be finite when the result is.
constexpr int finite_operands(Index op) {
  switch (op) {
    case kAdd: case kSub: case kNegAdd: case kMul: return 2;
    case kDiv: case kNeg: case kAbs: case kSqrt: case kFloor: case kRint: case kSin: case kCos:
    case kLog: return 1;
    default: return 0;
  }
}

// The fewest of these values whose being finite shows that all are.
template <class T>
std::vector<Value> essential(const ScalarGraph<T>& graph, const std::vector<Value>& guarded) {
  enum : char { kFree, kNeeded, kImplied };
  std::vector<char> state(graph.nodes.size(), kFree);
  for (Value a : guarded) state[std::abs(a)] = kNeeded;
  std::vector<Value> kept;
  for (Index n = graph.nodes.size(); --n;) {
    if (state[n] == kFree) continue;
    const auto& [op, in] = graph.nodes[n];
    const bool finite = op == kLess || op == kLessEqual || op == kEqual ||
                        (op == kConstant && std::isfinite(graph.number(n)));
    if (state[n] == kNeeded && !finite) kept.push_back(n);
    for (int k = 0; k < finite_operands(op); ++k) state[in[k]] = kImplied;
  }
  return kept;
}

// Equal to the exact program, but for the sign of a zero result, wherever `guarded` is finite.
template <class T>
Program<T> quick_program(const Program<T>& exact) {
  const auto& nodes = exact.graph.nodes;
  Program<T> quick = {ScalarGraph<T>(nodes.size()), {}, {}};
  auto& graph = quick.graph;
  const Value zero = graph.constant(0), one = graph.constant(1);
  const auto uses = exact.graph.count_uses(exact.results);
  std::vector<Value> value(nodes.size());
  std::vector<bool> unsigned_zero(nodes.size());  // if the node is zero, its sign may be wrong
  for (size_t n = 1; n < nodes.size(); ++n) {
    if (!uses[n]) continue;
    const auto& [op, in] = nodes[n];
    if (op == kInput || op == kConstant) {
      value[n] = op == kInput ? graph.input(in[0], in[1]) : graph.constant(exact.graph.number(n));
      continue;
    }
    if (!is_arithmetic(op)) {
      auto fields = in;
      for (int k = 0; k < count_operands(op); ++k) fields[k] = value[in[k]];
      value[n] = graph.place(op, fields), unsigned_zero[n] = op != kLoop;
      continue;
    }
    const Value a = value[in[0]], b = value[in[1]], c = value[in[2]];
    const bool zero_a = graph.equals(a, 0), zero_b = graph.equals(b, 0);
    const bool is_sum = op == kAdd || op == kSub || op == kNegAdd;
    unsigned_zero[n] = true;
    if (op == kMul && (zero_a || zero_b)) {
      value[n] = zero, quick.guarded.push_back(zero_a ? b : a);
    } else if (op == kDiv && zero_a) {
      value[n] = zero, quick.guarded.push_back(graph.apply(kDiv, one, b));
    } else if (is_sum && (zero_a || zero_b)) {
      value[n] = zero_a ? (op == kAdd ? b : -b) : (op == kNegAdd ? -a : a);
    } else if (op == kSelect && zero_b && graph.equals(c, 0)) {
      value[n] = zero;
    } else {
      value[n] = graph.apply(op, a, b, c);
      const bool doubt_a = unsigned_zero[in[0]], doubt_b = unsigned_zero[in[1]];
      unsigned_zero[n] = doubt_a || doubt_b || unsigned_zero[in[2]];
      // Only a pole and a branch cut turn the sign of a zero into more than that.
      if ((op == kDiv && doubt_b) || (op == kPow && doubt_a)) quick.guarded.push_back(value[n]);
      if (op == kAtan2 && (doubt_a || doubt_b)) {
        const Value alarm = graph.constant(std::numeric_limits<T>::infinity());
        const Value west = graph.apply(kSelect, graph.apply(kLessEqual, b, zero), alarm, zero);
        quick.guarded.push_back(graph.apply(kSelect, a, zero, west));
      }
    }
  }
  for (Value a : exact.results) quick.results.push_back(a < 0 ? -value[-a] : value[a]);
  quick.guarded = essential(graph, quick.guarded);
  return quick;
}

// Sets to zero the `widths` of inputs that no result reads: the table does not take those.
template <class T>
std::vector<Index> compile_tape(const Program<T>& exact, Index* widths, const Index* shared,
                                Index n_inputs, Index cells) {
  const auto uses = exact.graph.count_uses(exact.results);
  std::vector<bool> read(n_inputs);
  for (size_t n = 1; n < uses.size(); ++n)
    if (uses[n] && exact.graph.nodes[n].op == kInput) read[exact.graph.nodes[n].in[0]] = true;
  Inputs inputs = {{}, shared, 0, cells};
  for (Index k = 0; k < n_inputs; ++k)
    inputs.offsets.push_back(inputs.elements), inputs.elements += widths[k] *= read[k];

  const Pass<T> quick = Scheduler<T>(quick_program(exact), inputs).pass();
  const Pass<T> whole = Scheduler<T>(exact, inputs).pass();
  constexpr int64_t kLeastSaving = 8;  // instructions; fewer do not pay for looking at the guard
  const bool both = quick.steps + kLeastSaving <= whole.steps;
  std::vector<Index> table = {both ? 2 : 1, inputs.elements, Index(exact.results.size())};
  if (both) quick.write(table);
  whole.write(table);
  for (Index k = 0; k < n_inputs; ++k)
    if (widths[k]) table.push_back(shared[k]);
  return table;
}

}  // namespace
}  // namespace jg
