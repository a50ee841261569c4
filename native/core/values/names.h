#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace headrace {

inline constexpr std::size_t kMaxNameBytes = 255;
inline constexpr std::size_t kClientIdChars = 24;

// 1 to 255 bytes of UTF-8, with no control character and no `*`.
bool isName(std::string_view text);
// A name, or a possibly empty prefix followed by `*`.
bool isPattern(std::string_view text);
// Given a pattern as `name`, tells whether `pattern` covers all that it matches.
bool matches(std::string_view pattern, std::string_view name);

bool isProcessChannel(std::string_view name);
// The client id in `<prefix>.<client id>!<anything>`; empty for any other name.
std::string_view ownerOf(std::string_view name);

// The longest prefix within the limit that does not end inside a UTF-8 character.
std::string_view cutToBytes(std::string_view text, std::size_t max_bytes);
// With its ASCII control characters escaped.
std::string inQuotes(std::string_view name);

}  // namespace headrace
