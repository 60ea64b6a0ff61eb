// The few AVX instructions that tapes need, encoded as in Intel's manual (volume 2, section 2.3).
#pragma once

#include <cstdint>
#include <initializer_list>
#include <vector>

namespace jg::x86 {
namespace {

// The integer registers of a function's first three arguments, by the System V convention.
enum Argument : int { kFirst = 7, kSecond = 6, kThird = 2 };

// The high byte names the opcode map.
enum Opcode : int {
  kLoad = 0x110, kStore = 0x111, kSqrt = 0x151, kAnd = 0x154, kAndNot = 0x155, kOr = 0x156,
  kXor = 0x157, kAdd = 0x158, kMul = 0x159, kSub = 0x15c, kDiv = 0x15e, kCompare = 0x1c2,
  kMulAdd = 0x2b8, kMulSub = 0x2ba, kNegMulAdd = 0x2bc, kNegMulSub = 0x2be,  // to ← ±(a b) ± to
  kBlend = 0x34a
};

enum Comparison : int { kEqual = 0, kLess = 1, kLessEqual = 2, kUnequal = 4 };

constexpr int kVectorBytes = 32, kVectors = 16;

// A vector register, or a vector in memory at some offset from an argument.
struct Operand {
  int number;
  bool is_memory = false;
  int32_t offset = 0;

  Operand(int vector) : number(vector) {}
  Operand(Argument base, int32_t offset) : number(base), is_memory(true), offset(offset) {}
};

class Assembler {
 public:
  std::vector<uint8_t> bytes;

  explicit Assembler(bool is_double) : is_double_(is_double) {}

  void apply(Opcode opcode, int to, int a, Operand b) {
    const int map = opcode >> 8, prefix = map > 1 || is_double_, is_wide = map == 2 && is_double_;
    const int last = (~a & 15) << 3 | 4 | prefix, high_to = to < 8 ? 0x80 : 0;
    if (map == 1 && b.number < 8) put({0xc5, high_to | last});
    else put({0xc4, high_to | 0x40 | (b.number < 8 ? 0x20 : 0) | map, is_wide << 7 | last});
    put({(opcode & 0xff) + (map == 3 && is_double_), (b.is_memory ? 0x80 : 0xc0) | (to & 7) << 3 | (b.number & 7)});
    if (b.is_memory) put_word(b.offset);
  }
  void move(int to, Operand from) { apply(kLoad, to, 0, from); }
  void store(Operand to, int from) { apply(kStore, from, 0, to); }
  void compare(Comparison how, int to, int a, Operand b) { apply(kCompare, to, a, b), put({how}); }
  void blend(int to, int mask, Operand yes, int no) { apply(kBlend, to, no, yes), put({mask << 4}); }

  // A function whose body runs for each vector from its first argument up to its third.
  int64_t begin_function() {
    constexpr size_t kAlignment = 16;
    bytes.resize(bytes.size() + -bytes.size() % kAlignment, 0xcc);
    const int64_t entry = bytes.size();
    put({0xf3, 0x0f, 0x1e, 0xfa});  // endbr64
    return body_ = bytes.size(), entry;
  }
  void end_function() {
    put({0x48, 0x83, 0xc0 | kFirst, kVectorBytes});  // add
    put({0x48, 0x39, 0xc0 | kThird << 3 | kFirst});  // cmp
    put({0x0f, 0x82});                               // jb
    put_word(body_ - int64_t(bytes.size()) - 4);
    put({0xc3});  // ret
  }

 private:
  bool is_double_;
  int64_t body_ = 0;

  void put(std::initializer_list<int> more) { bytes.insert(bytes.end(), more.begin(), more.end()); }
  void put_word(int32_t x) { put({x & 255, x >> 8 & 255, x >> 16 & 255, x >> 24 & 255}); }
};

}  // namespace
}  // namespace jg::x86
