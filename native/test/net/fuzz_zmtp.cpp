// Gives the ZMTP reader a stream of good frames and then arbitrary bytes. The good frames must come
// out as they went in, and where the stream is cut into reads must change nothing.
#include <fuzzer/FuzzedDataProvider.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <cstring>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "net/zmtp.h"

namespace headrace::zmtp {
namespace {

using namespace std::string_view_literals;
using Kind = Input::Kind;
using Inputs = std::vector<std::pair<Kind, std::string>>;
using Cuts = std::array<std::size_t, 4>;

// Above the size of a shared buffer.
constexpr std::size_t kMaxFrameBytes = 300'000;

void require(bool holds) {
  if (!holds) std::abort();
}

// Its period is prime, so that a piece out of place shows.
std::string patternOf(std::size_t size) {
  static const std::string pattern = [] {
    std::string bytes(kMaxFrameBytes, '\0');
    for (std::size_t at = 0; at < bytes.size(); ++at) bytes[at] = static_cast<char>(at % 251);
    return bytes;
  }();
  return pattern.substr(0, size);
}

Inputs readAll(std::string_view stream, const Cuts& cuts, SpareBuffers& spares) {
  Reader reader(spares, kMaxFrameBytes);
  Inputs inputs;
  for (std::size_t reads = 0;;) {
    const Input input = reader.next();
    if (input.kind != Kind::Incomplete) {
      inputs.emplace_back(input.kind, std::string(reinterpret_cast<const char*>(input.bytes.data()),
                                                  input.bytes.size()));
      if (input.kind == Kind::Invalid) return inputs;
      reader.releaseBuffer();
      continue;
    }
    if (stream.empty()) return inputs;
    const std::span<std::uint8_t> space = reader.space();
    require(!space.empty() && space.size() <= kMaxFrameBytes + 32);
    // Reads grow, so that a long stream does not take long.
    const std::size_t cut = cuts.at(reads % cuts.size()) << std::min<std::size_t>(reads / 64, 10);
    const std::size_t count = std::min({space.size(), stream.size(), cut});
    ++reads;
    std::memcpy(space.data(), stream.data(), count);
    stream.remove_prefix(count);
    reader.filled(count);
  }
}

void fuzz(FuzzedDataProvider input) {
  const auto size = [&input] {
    const std::size_t most = input.PickValueInArray<std::size_t>({8, 300, 40'000, kMaxFrameBytes});
    return input.ConsumeIntegralInRange<std::size_t>(0, most);
  };
  const Cuts cuts{size() + 1, size() + 1, size() + 1, size() + 1};

  std::string stream;
  Inputs expected;
  const int good_frames = input.ConsumeIntegralInRange(0, 6);
  for (int index = 0; index < good_frames; ++index) {
    if (index == 0) {
      stream += greeting();
      expected.emplace_back(Kind::Greeting, "");
    } else if (index == 1) {
      stream += readyCommand();
      expected.emplace_back(Kind::Ready, "");
    } else {
      const std::string& body = expected.emplace_back(Kind::Message, patternOf(size())).second;
      stream.append(messageHeader(body.size())).append(body);
    }
  }
  // Arbitrary bytes seldom spell a command's name.
  while (input.ConsumeBool()) {
    std::string body(
        input.PickValueInArray({""sv, "\4PING"sv, "\5READY"sv, "\5READY\13Socket-Type\0\0\0"sv}));
    body += input.ConsumeRandomLengthString(32);
    stream.append({input.PickValueInArray<char>({4, 0, 1}), static_cast<char>(body.size())});
    stream += body;
  }
  stream += input.ConsumeRemainingBytesAsString();

  static SpareBuffers spares;
  const Inputs inputs = readAll(stream, cuts, spares);
  require(inputs.size() >= expected.size());
  for (std::size_t index = 0; index < expected.size(); ++index) {
    require(inputs[index].first == expected[index].first);
    require(inputs[index].first != Kind::Message || inputs[index] == expected[index]);
  }
  const std::size_t whole = stream.size();
  require(inputs == readAll(stream, {whole, whole, whole, whole}, spares));
}

}  // namespace
}  // namespace headrace::zmtp

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer names it.
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  headrace::zmtp::fuzz({data, size});
  return 0;
}
