// The operations of bytecode, which jaxlie_graph/bytecode/_code.py lists in the same order.
#pragma once

#include "kernel.h"

namespace jg::bytecode {

enum Operation : int64_t {
  // Control. The members that are active take each instruction together.
  kEnter,   // remember the active members
  kKeep,    // keep those whose flag is set; if none is left, jump
  kRepeat,  // jump back
  kLeave,   // restore them
  kStrips,  // the next few instructions take turns on each strip of their vectors
  kHandler,
  // Element by element.
  kCopy, kConvert, kSelect,
  kPlus, kMinus, kTimes, kOver, kLarger, kSmaller, kPower,
  kNegative, kAbsolute, kSquareRoot, kExponential, kLogarithm, kIsFinite,
  kBoth, kEither, kEquals, kDiffers, kBelow, kAtMost,
  // Along the inner axis.
  kTotal, kDot, kCount, kLargest, kSmallest,
  // Windows of bytes, at the places that indices name.
  kGather, kScatter, kScatterAdd, kScatterLarger, kScatterSmaller,
  kOperations
};

constexpr int kMostOperands = 4;
constexpr int64_t kStrip = 512;  // elements

// The two innermost axes of an instruction. Its result is the first operand.
struct Plane {
  int64_t step[2][kMostOperands];  // in bytes
  // An index i moves a window by i × pitch, up to `last`. Beyond that it is clamped, or skipped.
  int64_t window, pitch, last, skips;
};

struct Loop {
  void (*run)(const Plane&, char* const* at, int64_t inner, int64_t outer);  // null if there is none
  int operands;
  int64_t itemsizes[kMostOperands];
};

}  // namespace jg::bytecode
