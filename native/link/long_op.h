#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <memory>
#include <vector>

#include "core/values/millis.h"

namespace headrace {

// An op that is too much work for one turn, or that must wait for the disk.
class LongOp {
 public:
  virtual ~LongOp() = default;
  // Does a bounded part of it. Returns true once it has answered.
  virtual bool step() = 0;
  // No step is taken before this time.
  virtual Millis nextStep() const { return 0; }
};

// A link's long op, and the batches that wait behind it so that the client's order holds.
struct LongOpQueue {
  std::unique_ptr<LongOp> op;
  // The first is the op's own.
  std::deque<std::vector<std::uint8_t>> frames;
  std::uint64_t bytes = 0;
  // Of the first frame.
  std::size_t next_command = 0;
};

}  // namespace headrace
