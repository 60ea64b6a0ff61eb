// A graph of scalar operations, with constants folded and common terms shared.
#pragma once

#include <array>
#include <cmath>

#include "runtime.h"
#include "tape_code.h"

namespace jg {
namespace {

// The number of a node, negated for minus that node.
using Value = Index;

struct Node {
  Index op;
  std::array<Index, 3> in;  // operands; an input's number and element; a constant's bits
  bool operator==(const Node& other) const { return op == other.op && in == other.in; }
};

// Every rewrite here holds for zeros of either sign, infinities and NaN.
template <class T>
class ScalarGraph {
 public:
  std::vector<Node> nodes{{kInput, {-1, 0, 0}}};  // node 0 has no negative, and stands for nothing
  std::vector<Index> effects;                     // the nodes that run even if none uses them

  explicit ScalarGraph(size_t expected) {
    size_t size = 64;
    while (size < expected) size *= 2;
    table_.resize(size);
  }

  bool is_constant(Value a) const { return nodes[std::abs(a)].op == kConstant; }
  bool equals(Value a, T x) const { return is_constant(a) && number(a) == x; }
  T number(Value a) const {
    T x;
    std::memcpy(&x, nodes[std::abs(a)].in.data(), sizeof x);
    return a < 0 ? -x : x;
  }

  Value constant(T x) { return std::signbit(x) ? -constant_node(-x) : constant_node(x); }
  Value input(Index number, Index element) { return intern({kInput, {number, element, 0}}); }

  // A node of a loop or of its cells, whose operands are `in`'s first fields.
  Value place(Index op, std::array<Index, 3> in) {
    for (int k = 0; k < count_operands(op); ++k) in[k] = held(in[k]);
    if (!is_ordered(op)) return intern({op, in});
    nodes.push_back({op, in});
    if (op != kRead) effects.push_back(nodes.size() - 1);
    return nodes.size() - 1;
  }

  // The node that holds exactly this value.
  Index held(Value a) {
    return a >= 0 ? a : is_constant(a) ? constant_node(number(a)) : intern({kNeg, {-a, 0, 0}});
  }

  Value apply(Index op, Value a, Value b = 0, Value c = 0) {
    if (op == kNeg) return -a;
    if (op == kSelect) return select(a, b, c);
    if (is_constant(a) && (!b || is_constant(b))) return fold(op, number(a), b ? number(b) : 0);
    switch (op) {
      case kAdd: return add(a, b);
      case kSub: return add(a, -b);
      case kNegAdd: return add(-a, -b);
      case kMul:
      case kDiv: return product(op, a, b);
      case kAbs:
      case kCos: return intern({op, {std::abs(a), 0, 0}});
      default: return intern({op, {held(a), held(b), 0}});
    }
  }

  // Which nodes these values and the effects depend on, as the number of their uses.
  std::vector<Index> count_uses(const std::vector<Value>& roots) const {
    std::vector<Index> uses(nodes.size());
    for (Value root : roots) ++uses[std::abs(root)];
    for (Index effect : effects) ++uses[effect];
    for (size_t n = nodes.size(); --n;)
      for (int k = 0; uses[n] && k < count_operands(nodes[n].op); ++k) ++uses[nodes[n].in[k]];
    return uses;
  }

 private:
  std::vector<Index> table_;  // open addressing over `nodes`

  Index& slot(const Node& node) {
    constexpr uint64_t kMixer = 0x9e3779b97f4a7c15;  // 2⁶⁴ over the golden ratio
    uint64_t hash = node.op;
    for (Index field : node.in) hash = (hash * kMixer + uint32_t(field)) * kMixer, hash ^= hash >> 32;
    for (;; ++hash) {
      Index& found = table_[hash & (table_.size() - 1)];
      if (!found || nodes[found] == node) return found;
    }
  }

  Index intern(const Node& node) {
    if (2 * nodes.size() > table_.size()) {
      size_t size = table_.size();
      while (size < 4 * nodes.size()) size *= 2;
      table_.assign(size, 0);
      for (size_t n = 1; n < nodes.size(); ++n)
        if (!is_ordered(nodes[n].op)) slot(nodes[n]) = n;
    }
    Index& found = slot(node);
    if (!found) found = nodes.size(), nodes.push_back(node);
    return found;
  }

  Index constant_node(T x) {
    Node node = {kConstant, {}};
    std::memcpy(node.in.data(), &x, sizeof x);
    return intern(node);
  }

  // By the interpreter, so that a constant is what the same operation would give at run time.
  Value fold(Index op, T a, T b) {
    constexpr int lanes = kNarrowBytes / sizeof(T);
    T registers[2 * lanes];
    std::fill_n(registers, lanes, a), std::fill_n(registers + lanes, lanes, b);
    const Instruction instruction = {op, 0, 0, 1, 0};
    routines(a).run({&instruction, 1, registers, kNarrowBytes, 1});
    return constant(registers[0]);
  }

  // b - a is not -(a - b), nor is -a - b the same as -(a + b): where they cancel, both give +0.
  Value add(Value a, Value b) {
    if (std::abs(a) > std::abs(b)) std::swap(a, b);
    if (a < 0 && equals(a, 0)) return b;
    if (b < 0 && equals(b, 0)) return a;
    if (a > 0) return intern({b > 0 ? kAdd : kSub, {a, std::abs(b), 0}});
    return b > 0 ? intern({kSub, {b, -a, 0}}) : intern({kNegAdd, {-a, -b, 0}});
  }

  Value product(Index op, Value a, Value b) {
    const int sign = (a > 0) == (b > 0) ? 1 : -1;
    a = std::abs(a), b = std::abs(b);
    if (equals(b, 1)) return sign * a;
    if (op == kMul && equals(a, 1)) return sign * b;
    if (op == kMul && a > b) std::swap(a, b);
    return sign * intern({op, {a, b, 0}});
  }

  Value select(Value condition, Value yes, Value no) {
    if (is_constant(condition)) return number(condition) != 0 ? yes : no;
    if (yes == no) return yes;
    const auto costs_a_negation = [&](Value a) { return a < 0 && !is_constant(a); };
    const int sign = costs_a_negation(yes) + costs_a_negation(no) >
                             costs_a_negation(-yes) + costs_a_negation(-no) ? -1 : 1;
    return sign * intern({kSelect, {std::abs(condition), held(sign * yes), held(sign * no)}});
  }
};

template <class T>
struct Program {
  ScalarGraph<T> graph;
  std::vector<Value> results, guarded;
};

}  // namespace
}  // namespace jg
