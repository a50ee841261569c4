#include "os/linux_import_patch.h"

#ifdef HEADRACE_CAN_PATCH_IMPORTS

#include <dlfcn.h>
#include <gtest/gtest.h>
#include <unistd.h>
#include <zmq.h>

#include <filesystem>
#include <fstream>
#include <map>

#include "os/process.h"

namespace headrace::test {
namespace {

// What the kernel says of each page that is mapped from the file, such as "r--p".
std::map<std::uint64_t, std::string> pageProtectionsOf(const std::filesystem::path& file) {
  const std::string path = std::filesystem::canonical(file);
  std::map<std::uint64_t, std::string> pages;
  std::ifstream maps("/proc/self/maps");
  for (std::string line; std::getline(maps, line);) {
    if (!line.ends_with(path)) continue;
    const std::uint64_t end = std::stoull(line.substr(line.find('-') + 1), nullptr, 16);
    for (std::uint64_t page = std::stoull(line, nullptr, 16); page < end; page += getpagesize()) {
      pages[page] = line.substr(line.find(' ') + 1, 4);
    }
  }
  return pages;
}

constexpr pid_t kFakeParent = -7;
pid_t fakeParent() { return kFakeParent; }

std::string redirectOwnImport(std::string_view name) {
  return os::redirectImport(&kFakeParent, name, reinterpret_cast<void*>(&fakeParent));
}

}  // namespace

// This program is linked so that its imports are read-only, as a hardened libzmq's are.
TEST(ImportPatch, ReadOnlyImportsAreReadOnlyAfterwards) {
  const auto before = pageProtectionsOf("/proc/self/exe");
  ASSERT_FALSE(before.empty());
  EXPECT_EQ(redirectOwnImport("getppid"), "");
  EXPECT_EQ(getppid(), kFakeParent);
  EXPECT_TRUE(pageProtectionsOf("/proc/self/exe") == before);
  EXPECT_EQ(os::redirectImport(&kFakeParent, "getppid", dlsym(RTLD_NEXT, "getppid")), "");
}

TEST(ImportPatch, GuardingAcceptsLeavesLibzmqsPagesAsTheyWere) {
  Dl_info libzmq{};
  ASSERT_NE(dladdr(zmq_strerror(ETERM), &libzmq), 0);
  const auto before = pageProtectionsOf(libzmq.dli_fname);
  ASSERT_FALSE(before.empty());
  EXPECT_EQ(os::guardAccepts(), "");
  EXPECT_TRUE(pageProtectionsOf(libzmq.dli_fname) == before);
}

TEST(ImportPatch, AFailureSaysWhy) {
  EXPECT_EQ(redirectOwnImport("absent"), "the library does not import absent");
  EXPECT_EQ(os::redirectImport(nullptr, "getppid", nullptr),
            "the library is not among those loaded");
}

}  // namespace headrace::test

#endif
