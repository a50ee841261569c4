#pragma once

#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

#include "core/values/messages.h"
#include "core/values/millis.h"
#include "wire_generated.h"

namespace headrace {

inline constexpr std::uint32_t kProtocolVersion = 1;
// Counts the additions to it. Each side sends only what the other's revision has.
inline constexpr std::uint32_t kProtocolRevision = 5;
// The revision that added each of these.
inline constexpr std::uint32_t kFailuresRevision = 1;
inline constexpr std::uint32_t kDiskWaitsRevision = 2;
inline constexpr std::uint32_t kJobControlRevision = 3;
inline constexpr std::uint32_t kKeyedRunsRevision = 4;
inline constexpr std::uint32_t kLanesRevision = 5;
// How many of the fields of wire::JobOptions the broker acts on.
inline constexpr flatbuffers::voffset_t kKnownJobOptions = 7;

// One op of a client's batch, with its names and messages. Read its fields through wire/ops.h.
struct Command {
  const wire::Op& op;
  std::string_view name;
  std::string_view other;
  Messages messages;
  // Null unless it has some.
  const wire::JobOptions* options = nullptr;

  wire::OpKind kind() const { return op.kind(); }
  std::uint64_t number() const { return static_cast<std::uint64_t>(op.number()); }
  Millis ms() const;
  bool hasUnknownOption() const;
};

// Reads the batches that clients send.
class BatchReader {
 public:
  // Verifies all of the frame before any of it is used; throws Violation. The results last until
  // the next call, and borrow from the frame.
  const wire::Batch& read(std::span<const std::uint8_t> frame);
  const std::vector<Command>& commands() const { return commands_; }

 private:
  void readOps(const wire::Batch& batch);

  std::vector<std::uint64_t> aligned_;
  std::vector<Command> commands_;
};

}  // namespace headrace
