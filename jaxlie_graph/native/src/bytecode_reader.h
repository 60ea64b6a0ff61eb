// Reads the table that jaxlie_graph/bytecode/_table.py writes, and checks every address in it.
#pragma once

#include "bytecode.h"
#include "linear_handlers.h"
#include "rows_handler.h"

namespace jg::bytecode {
namespace {

constexpr int64_t kItemsizes[kTypes] = {1, 4, 8, 4, 8};
constexpr int64_t kMostMembers = 64, kMostAxes = 8, kMostNesting = 32;

// For which members an instruction runs.
enum Reach : int64_t {
  kOnce,    // all have the same operands
  kActive,  // the others still need what its result overwrites
  kAnyway,  // the others too, if that is quicker than skipping them
};

// The memory of a group of members, that of one thread's strips, and then each argument and result.
enum Space : int64_t { kFrame, kThreadsStrips, kOutside };

struct Address {
  int64_t space, offset, per_member;  // in bytes
};

struct Step {
  Operation operation;
  Reach reach;
  Loop loop;
  Address operands[kMostOperands];
  // Innermost first. That of `member_axis` is multiplied by the number of members.
  int64_t rank, member_axis, lengths[kMostAxes], work;
  Plane plane;
  const int64_t* outer_steps;  // [rank - 2][kMostOperands]
  int64_t target;  // the step to jump to or that follows the strips, or a place in `Code::calls`
  int64_t per_strip[kMostOperands];  // in bytes
};

struct HandlerCall {
  struct Operand {
    Address address;
    Type type;
    Span<int64_t> shape;  // of one member
    int64_t bytes;
  };
  void (*handler)(const Call&);
  int64_t option, results, bytes_per_member;
  std::vector<Operand> operands;  // the results first
};

struct Code {
  int64_t members, group, frame_bytes, strip_bytes;
  std::vector<int64_t> space_per_member;  // in bytes; zero where all members share it
  std::vector<Step> steps;
  std::vector<HandlerCall> calls;
};

class CodeReader {
 public:
  // The table is the first argument, and the frames are the last result.
  explicit CodeReader(const Call& call) : call_(call) {
    const Buffer& table = call.arguments[0];
    at_ = reinterpret_cast<const int64_t*>(table.as<Index>()), end_ = at_ + table.size() / 2;
  }

  Code read() {
    code_.members = next(), code_.group = next(1, kMostMembers), code_.frame_bytes = next();
    check(code_.frame_bytes % 8 == 0);
    add_space(code_.frame_bytes, 0, 1), add_space(code_.strip_bytes = next(0, 1 << 24), 0, 1);
    for (const Buffer& buffer : call_.arguments.from(1)) add_buffer(buffer);
    first_result_ = room_.size();
    for (size_t k = 0; k + 1 < call_.results.size; ++k) add_buffer(call_.results[k]);
    code_.steps.resize(next(0, end_ - at_));
    for (Step& step : code_.steps) read_step(step), ++index_;
    check_nesting();
    return std::move(code_);
  }

 private:
  static constexpr int64_t kLargest = int64_t{1} << 48;
  const Call& call_;
  const int64_t *at_, *end_;
  Code code_;
  std::vector<int64_t> room_;  // of each space: in bytes, for the members of a group or for one
  int64_t first_result_ = 0, index_ = 0;
  const Step* strips_ = nullptr;  // that the step being read is part of

  static void check(bool holds) { require(holds, "the bytecode is malformed"); }

  static int64_t product(int64_t a, int64_t b) {
    int64_t found;
    check(!__builtin_mul_overflow(a, b, &found) && found <= kLargest);
    return found;
  }

  int64_t next(int64_t least = 0, int64_t most = kLargest) {
    require(at_ < end_, "the bytecode is cut short");
    check(least <= *at_ && *at_ <= most);
    return *at_++;
  }

  void add_space(int64_t bytes, int64_t per_member, int64_t members) {
    require(!per_member || product(per_member, members) == bytes, "the bytecode does not fit its buffers");
    code_.space_per_member.push_back(per_member), room_.push_back(per_member ? per_member : bytes);
  }

  void add_buffer(const Buffer& buffer) { add_space(buffer.size() * kItemsizes[buffer.type], next(), code_.members); }

  Address read_address() { return {next(0, room_.size() - 1), next(), next()}; }

  // One member touches so many bytes from its address on.
  void check_extent(const Address& a, int64_t bytes, int64_t itemsize, bool is_written, Reach reach) const {
    check(a.offset % itemsize == 0 && a.per_member % itemsize == 0);
    check(!is_written || a.space < kOutside || a.space >= first_result_);
    check(a.space != kThreadsStrips || strips_);
    check(!a.space || a.per_member == code_.space_per_member[a.space] || !bytes);
    const int64_t others = a.space || reach == kOnce ? 0 : product(a.per_member, code_.group - 1);
    check(!bytes || a.offset + others + bytes <= room_[a.space]);
  }

  void read_step(Step& s) {
    s.operation = Operation(next(0, kOperations - 1)), s.reach = Reach(next(0, kAnyway));
    if (strips_ && strips_->target == index_) strips_ = nullptr;
    check(!strips_ || (kHandler < s.operation && s.operation < kGather));
    if (s.operation == kStrips) {
      s.work = next(1), s.target = index_ + 1 + next(1, code_.steps.size() - index_ - 1), strips_ = &s;
      check(code_.group == 1);
    }
    if (s.operation == kKeep) check_extent(s.operands[0] = read_address(), 1, 1, false, kActive);
    if (s.operation == kKeep || s.operation == kRepeat) s.target = next(0, code_.steps.size() - 1);
    if (s.operation == kHandler) read_call(s);
    if (s.operation > kHandler) read_loop(s);
  }

  void read_loop(Step& s) {
    const Type type = Type(next(0, kTypes - 1)), other = Type(next(0, kTypes - 1));
    s.loop = instruction_set().find_loop(s.operation, type, other);
    check(s.loop.run);
    s.rank = next(2, kMostAxes), s.member_axis = next(0, s.rank - 1), s.work = 1;
    for (int64_t axis = 0; axis < s.rank; ++axis) s.work = product(s.work, s.lengths[axis] = next(1));
    const int64_t* steps = at_;
    for (int64_t k = 0; k < s.rank * kMostOperands; ++k) next();
    for (int64_t axis = 0; axis < s.rank; ++axis) {  // so that the buffers bound the work
      const int64_t* own = steps + axis * kMostOperands;
      check(s.lengths[axis] == 1 || *std::max_element(own, own + kMostOperands));
    }
    std::copy_n(steps, 2 * kMostOperands, &s.plane.step[0][0]), s.outer_steps = steps + 2 * kMostOperands;
    const bool has_windows = s.operation >= kGather;
    if (has_windows) s.plane.window = next(1), s.plane.pitch = next(), s.plane.last = next(), s.plane.skips = next();
    for (int k = 0; k < kMostOperands; ++k) {
      const int64_t itemsize = s.loop.itemsizes[k], along_members = steps[s.member_axis * kMostOperands + k];
      int64_t bytes = has_windows && k < 2 ? s.plane.window : itemsize;
      for (int64_t axis = 0; axis < s.rank; ++axis) {
        const int64_t step = steps[axis * kMostOperands + k];
        check(k < s.loop.operands ? step % itemsize == 0 : !step);
        bytes += product(step, s.lengths[axis] - 1);
      }
      if (k >= s.loop.operands) continue;
      if (has_windows && k == (s.operation == kGather)) {
        check(s.plane.pitch % itemsize == 0);
        bytes += product(s.plane.pitch, s.plane.last);
      }
      s.operands[k] = read_address();
      if (strips_) {
        const int64_t step = s.plane.step[0][k], count = (s.work + kStrip - 1) / kStrip;
        check(s.rank == 2 && s.lengths[1] == 1 && s.work == strips_->work);
        if (s.operands[k].space == kThreadsStrips) bytes = itemsize + product(step, kStrip - 1);
        else if (!k && s.operation >= kTotal) s.per_strip[k] = itemsize, bytes = std::max(bytes, count * itemsize);
        else s.per_strip[k] = product(step, kStrip);
      }
      check_extent(s.operands[k], bytes, itemsize, !k, s.reach);
      const bool is_alone = s.reach == kOnce || code_.group == 1;
      check(is_alone || product(along_members, s.lengths[s.member_axis]) == s.operands[k].per_member);
    }
  }

  void read_call(Step& s) {
    static constexpr void (*kHandlers[])(const Call&) = {Factor, Multiply, Solve, Rows};
    s.target = code_.calls.size();
    HandlerCall& call = code_.calls.emplace_back();
    call.handler = kHandlers[next(0, std::size(kHandlers) - 1)], call.option = next();
    call.operands.resize(next(2, end_ - at_)), call.results = next(1, call.operands.size() - 1);
    for (HandlerCall::Operand& x : call.operands) {
      x.address = read_address(), x.type = Type(next(0, kTypes - 1)), x.bytes = kItemsizes[x.type];
      x.shape.size = next(0, kMostAxes), x.shape.data = at_;
      for (size_t k = 0; k < x.shape.size; ++k) x.bytes = product(x.bytes, next());
      check(!x.address.per_member || x.address.per_member == x.bytes);
      check_extent(x.address, x.bytes, kItemsizes[x.type], &x < call.operands.data() + call.results, s.reach);
      call.bytes_per_member += x.address.per_member;
    }
  }

  // Each jump stays within its own pair of `kEnter` and `kLeave`.
  void check_nesting() const {
    std::vector<int64_t> open = {-1}, within(code_.steps.size());
    for (size_t k = 0; k < within.size(); ++k) {
      const Operation operation = code_.steps[k].operation;
      within[k] = open.back();
      if (operation == kEnter) open.push_back(k);
      if (operation == kLeave) open.pop_back();
      check(!open.empty() && open.size() <= kMostNesting);
    }
    for (size_t k = 0; k < within.size(); ++k) {
      const Step& s = code_.steps[k];
      if (s.operation == kRepeat) check(s.target == within[k] + 1 && k + 1 < within.size() && code_.steps[k + 1].operation == kLeave);
      if (s.operation == kKeep) check(code_.steps[s.target].operation == kLeave && within[s.target] == within[k]);
    }
  }
};

}  // namespace
}  // namespace jg::bytecode
