#pragma once

#include <stdexcept>
#include <string>

namespace headrace::test {

// A failure throws, so that the fuzzer can use it too.
inline void check(bool holds, const char* what) {
  if (!holds) throw std::logic_error(std::string("not true: ") + what);
}

}  // namespace headrace::test
