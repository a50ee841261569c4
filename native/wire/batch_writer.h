#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <string_view>
#include <utility>
#include <vector>

#include "core/memory/span.h"
#include "core/values/config.h"
#include "core/values/refusal.h"
#include "wire_generated.h"

namespace headrace {

// Shared between the link, which may have to send it again, and the network.
using Frame = std::shared_ptr<const flatbuffers::DetachedBuffer>;

struct BatchHeader {
  std::uint64_t sequence = 0;
  std::uint64_t received = 0;
  std::uint64_t ping = 0;
  std::uint64_t pong = 0;
  Millis clock_ms = 0;
  std::uint64_t stored = 0;
};

// Made by the constructors in wire/ops.h.
struct OpFields {
  wire::OpKind kind = wire::OpKind::Skip;
  std::uint8_t mode = 0;
  std::string_view name = {};
  std::string_view other = {};
  std::uint32_t id = 0;
  std::uint32_t amount = 0;
  std::uint32_t extra = 0;
  std::uint64_t number = 0;
  Millis ms = 0;
};

// Gathers the columns of one batch.
class BatchWriter {
 public:
  void add(const OpFields& fields, const Messages& messages = {});
  // With one raw message.
  void add(const OpFields& fields, std::string_view body);
  // A group's messages are written once, however many ops refer to them.
  void add(const OpFields& fields, const Span& span);
  // Returns what a Deliver op names it by.
  std::uint32_t addSentTime(Millis sent_at);

  bool empty() const { return ops_.empty(); }
  std::size_t size() const;
  // Leaves the writer empty.
  Frame finish(const BatchHeader& header);

 private:
  struct Written {
    std::uint32_t end_offset;
    std::uint32_t first;
  };

  void addOp(const OpFields& fields, std::size_t first, std::uint32_t count);
  std::uint32_t writeShared(const Span& span);
  std::uint32_t write(const Span& span);

  std::vector<wire::Op> ops_;
  std::vector<std::uint8_t> names_;
  std::vector<std::uint32_t> lengths_;
  std::vector<std::uint8_t> bodies_;
  std::vector<double> sent_times_;
  // By chunk serial and offset.
  std::map<std::pair<std::uint64_t, std::uint32_t>, Written> shared_;
};

Frame welcomeFrame(const Config& config, bool clustered, std::uint64_t link, Millis clock_ms);
Frame goodbyeFrame(const Refusal& reason);

}  // namespace headrace
