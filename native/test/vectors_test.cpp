#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>

#include "test/support/client.h"

namespace headrace::test {
namespace {

using nlohmann::json;

json vectors(const char* kind) {
  const auto here = std::filesystem::path(__FILE__).parent_path();
  return json::parse(std::ifstream(here / "../../test/vectors/wire.json")).at(kind);
}

Bytes fromHex(const std::string& hex) {
  Bytes bytes;
  for (std::size_t at = 0; at < hex.size(); at += 2) {
    bytes.push_back(static_cast<std::uint8_t>(std::stoi(hex.substr(at, 2), nullptr, 16)));
  }
  return bytes;
}

std::string toHex(const Bytes& bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string hex;
  for (const unsigned byte : bytes) hex += {kDigits[byte / 16], kDigits[byte % 16]};
  return hex;
}

Bytes readAndWriteBack(const Bytes& frame) {
  BatchReader reader;
  const wire::Batch& batch = reader.read(frame);
  BatchWriter writer;
  for (const Command& command : reader.commands()) {
    writer.add({.kind = command.op.kind(),
                .mode = command.op.mode(),
                .name = command.name,
                .other = command.other,
                .id = command.op.id(),
                .amount = command.op.amount(),
                .number = command.number(),
                .ms = command.ms()},
               command.messages);
  }
  return bytesOf(writer.finish({.sequence = static_cast<std::uint64_t>(batch.sequence()),
                                .received = static_cast<std::uint64_t>(batch.received()),
                                .ping = static_cast<std::uint64_t>(batch.ping()),
                                .pong = static_cast<std::uint64_t>(batch.pong())}));
}

}  // namespace

using Vectors = BrokerTest;

// The other languages check that the native bytes hold the same fields as their own.
TEST_F(Vectors, EveryLanguagesFrameIsWrittenBackAsTheNativeOne) {
  const json frames = vectors("frames");
  ASSERT_FALSE(frames.empty());
  for (const json& frame : frames) {
    for (const json& hex : frame.at("hex")) {
      EXPECT_EQ(toHex(readAndWriteBack(fromHex(hex))), frame["hex"]["native"].get<std::string>());
    }
  }
}

TEST_F(Vectors, BodiesCrossTheBrokerUnchanged) {
  Texts bodies;
  for (const json& body : vectors("bodies")) {
    for (const json& hex : body.at("hex")) {
      const Bytes bytes = fromHex(hex);
      bodies.emplace_back(bytes.begin(), bytes.end());
    }
  }
  ASSERT_FALSE(bodies.empty());
  connect().send("jobs", bodies);
  EXPECT_EQ(contentsOf("jobs"), bodies);
}

}  // namespace headrace::test
