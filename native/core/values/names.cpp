#include "core/values/names.h"

#include <algorithm>
#include <cstdint>

namespace headrace {
namespace {

// The size of the multi-byte character that starts `text`; 0 if it is malformed or a C1 control.
std::size_t wideCharacterSize(std::string_view text) {
  const auto lead = static_cast<std::uint8_t>(text[0]);
  if (lead < 0xC2 || lead > 0xF4) return 0;
  const std::size_t size = lead < 0xE0 ? 2 : lead < 0xF0 ? 3 : 4;
  if (text.size() < size) return 0;
  std::uint32_t point = lead & (0x7FU >> size);
  for (const char byte : text.substr(1, size - 1)) {
    if ((static_cast<std::uint8_t>(byte) & 0xC0U) != 0x80) return 0;
    point = point << 6U | (static_cast<std::uint8_t>(byte) & 0x3FU);
  }
  const std::uint32_t least = size == 2 ? 0xA0 : size == 3 ? 0x800 : 0x10000;
  const bool surrogate = point >= 0xD800 && point <= 0xDFFF;
  return point < least || point > 0x10FFFF || surrogate ? 0 : size;
}

bool isLowerHex(char digit) {
  return (digit >= '0' && digit <= '9') || (digit >= 'a' && digit <= 'f');
}

}  // namespace

bool isName(std::string_view text) {
  if (text.empty() || text.size() > kMaxNameBytes) return false;
  while (!text.empty()) {
    const auto byte = static_cast<std::uint8_t>(text[0]);
    if (byte < 0x20 || byte == 0x7F || byte == '*') return false;
    const std::size_t size = byte < 0x80 ? 1 : wideCharacterSize(text);
    if (size == 0) return false;
    text.remove_prefix(size);
  }
  return true;
}

bool isPattern(std::string_view text) {
  if (!text.ends_with('*')) return isName(text);
  return text.size() == 1 || isName(text.substr(0, text.size() - 1));
}

bool matches(std::string_view pattern, std::string_view name) {
  if (!pattern.ends_with('*')) return pattern == name;
  return name.starts_with(pattern.substr(0, pattern.size() - 1));
}

bool isProcessChannel(std::string_view name) { return name.find('!') != std::string_view::npos; }

std::string_view ownerOf(std::string_view name) {
  const std::size_t bang = name.find('!');
  if (bang == std::string_view::npos || bang <= kClientIdChars) return {};
  if (name[bang - kClientIdChars - 1] != '.') return {};
  const std::string_view id = name.substr(bang - kClientIdChars, kClientIdChars);
  return std::all_of(id.begin(), id.end(), isLowerHex) ? id : std::string_view{};
}

std::string_view cutToBytes(std::string_view text, std::size_t max_bytes) {
  if (text.size() <= max_bytes) return text;
  while (max_bytes > 0 && (static_cast<std::uint8_t>(text[max_bytes]) & 0xC0U) == 0x80) --max_bytes;
  return text.substr(0, max_bytes);
}

std::string inQuotes(std::string_view name) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string quoted = "\"";
  for (const char character : name) {
    const auto byte = static_cast<std::uint8_t>(character);
    if (byte >= 0x20 && byte != 0x7F) {
      quoted += character;
    } else {
      quoted.append("\\u00").append({kDigits[byte / 16], kDigits[byte % 16]});
    }
  }
  return quoted + '"';
}

}  // namespace headrace
