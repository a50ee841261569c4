#pragma once

#include <gtest/gtest.h>

#include <cstdint>
#include <cstdlib>
#include <functional>
#include <iostream>
#include <string>

namespace headrace::test {

inline constexpr std::uint64_t kUsualRuns = 30;

inline std::uint64_t numberFromEnvironment(const char* name, std::uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text ? std::stoull(text) : otherwise;
}

// HEADRACE_SIM_RUNS says how many seeds to run, and HEADRACE_SIM_SEED which is the first. Returns
// how many ran, or 0 once one has thrown.
inline std::uint64_t forEachSeed(const std::function<void(std::uint64_t)>& simulate,
                                 std::uint64_t usual_runs = kUsualRuns) {
  const std::uint64_t first = numberFromEnvironment("HEADRACE_SIM_SEED", 0);
  const std::uint64_t runs = numberFromEnvironment("HEADRACE_SIM_RUNS", usual_runs);
  for (std::uint64_t seed = first; seed < first + runs; ++seed) {
    // A sanitizer ends the process without unwinding, so the seed is printed beforehand.
    std::cout << "seed " << seed << (seed + 1 == first + runs ? '\n' : '\r') << std::flush;
    try {
      simulate(seed);
    } catch (const std::exception& error) {
      ADD_FAILURE() << error.what()
                    << "\nRepeat with HEADRACE_SIM_RUNS=1 HEADRACE_SIM_SEED=" << seed;
      return 0;
    }
  }
  return runs;
}

}  // namespace headrace::test
