// What the tape's compiler, its handler and its interpreter share.
#pragma once

#include "kernel.h"

namespace jg {

// In the order of OPS in rows/_nodes.py, by their number of operands. Truth values are 0 and 1.
enum Op : Index {
  kConstant, kInput,
  kNeg, kAbs, kSqrt, kFloor, kRint, kSin, kCos, kTan, kAsin, kAcos, kSinh, kCosh, kTanh, kExp,
  kExpm1, kLog, kLog2, kLog1p,
  kAdd, kSub, kMul, kDiv, kLess, kLessEqual, kEqual, kMax, kMin, kCopySign, kAtan2, kPow, kRem,
  kNegAdd,  // this one, and those from kMulAdd on, are made by the compiler alone
  kSelect,
  // Loops, and the cells that they index. A node's fields are its operands, then a cell's number,
  // to which the address is added. The first four take effect in the order of their recording.
  kLoop,    // (): the count of finished trips, until the matching kEnd
  kEnd,     // (its kLoop, the number of trips)
  kRead,    // (address)
  kWrite,   // (address, value)
  kResult,  // (a kEnd): a cell as that loop left it
  kKeep,    // (value, the table's previous kKeep): a cell that is written only here
  kLookUp,  // (address, the table's last kKeep)
  kMulAdd, kMulSub, kNegMulAdd, kNegMulSub, kGuard, kCopy, kOps,
  kRun = kOps  // machine code, whose number is `c`. No table may hold one.
};

constexpr int count_operands(Index op) {
  switch (op) {
    case kLoop: return 0;
    case kRead: case kResult: case kCopy: return 1;
    case kEnd: case kWrite: case kKeep: case kLookUp: return 2;
    default: return op < kNeg ? 0 : op < kAdd ? 1 : op < kSelect ? 2 : 3;
  }
}

constexpr bool is_arithmetic(Index op) { return kNeg <= op && op <= kSelect; }
constexpr bool is_ordered(Index op) { return kLoop <= op && op <= kWrite; }

// The fields are registers, but for kEnd's `b`, which is how far back it jumps. The address of a
// kRead counts from the register `b`, and that of a kWrite from its target.
struct Instruction {
  Index op, target, a, b, c;
};

// A `Pass` within the table that tape_compiler.h describes.
struct PassView {
  Index registers, n_constants, length, prologue, steps, n_results;
  const Index *constants, *results;
  const Instruction* code;

  bool in_range() const {
    const auto outside = [](Index k, Index n) { return uint32_t(k) >= uint32_t(n); };
    bool bad = outside(prologue, length + 1) || steps < 0;
    for (Index k = 0; k < length; ++k) {
      const Instruction& i = code[k];
      bad |= outside(i.op, kOps) | outside(i.target, registers) | outside(i.a, registers) |
             outside(i.b, i.op == kEnd ? (k < prologue ? 0 : k + 1 - prologue) : registers) | outside(i.c, registers);
    }
    for (Index k = 0; k < n_results; ++k) bad |= outside(results[k], registers);
    return !bad;
  }
};

// A register holds consecutive rows. The widest hides a mispredicted dispatch, and the narrower
// ones spare short calls the work of a whole strip.
constexpr int kWideBytes = 1024, kMiddleBytes = 256, kNarrowBytes = 64;

// kGuard turns a row's lane of this register to NaN where an operand is not finite. The constants
// follow it, then the elements of the inputs, and then the cells.
constexpr Index kGuardRegister = 0, kFirstConstant = 1;

template <class T>
struct StripInput {
  const T* const* rows;  // [lanes] the start of each row; only the first if `shared`
  Index width;
  bool shared;
  bool padded;  // whether a whole block may be read from the start of every row
  bool loaded = false;  // whether the registers still hold it
};

template <class T>
struct StripOutput {
  T* first_row;
  Index width;
};

// Rows and registers are exchanged in square blocks of this side.
constexpr int kBlock = 4;

// What tape_machine.h makes of a pass.
struct Runs {
  using Function = void (*)(void* first_vector, void* spills, void* end_of_register);
  const uintptr_t* entries = nullptr;
  void* spills = nullptr;
};

template <class T>
struct Strip {
  const Instruction* code;
  Index length;
  T* registers;
  int register_bytes, rows;
  const StripInput<T>* inputs = nullptr;
  Index n_inputs = 0, first_input = 0;
  const StripOutput<T>* outputs = nullptr;
  Index n_outputs = 0;
  const Index* results = nullptr;  // the register of each element of each output
  const bool* wanted = nullptr;    // [rows] which to store; all if null
  Index n_registers = 0;           // which no address may pass
  Runs runs = {};
};

}  // namespace jg
