#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/model/core.h"
#include "link/access.h"
#include "wire_generated.h"

// The answers to queries. Each is an encoded Report.
namespace headrace {

std::string statsReport(const Core& core);
// Each is a page that starts at slot `cursor`. Its number is the next cursor, or 0 after the last
// page.
std::string channelsReport(const Core& core, const Access& access, std::string_view pattern,
                           std::uint64_t cursor, std::uint32_t limit);
std::string groupsReport(const Core& core, const Access& access, std::string_view pattern,
                         std::uint64_t cursor, std::uint32_t limit);
std::string numberReport(std::uint64_t number);
std::string rangesReport(const std::vector<DeliveryRange>& ranges);

class NamesReport {
 public:
  void add(std::string_view name) {
    names_.push_back(builder_.CreateString(name.data(), name.size()));
  }
  std::string finish();

 private:
  flatbuffers::FlatBufferBuilder builder_;
  std::vector<flatbuffers::Offset<flatbuffers::String>> names_;
};

}  // namespace headrace
