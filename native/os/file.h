// Files and folders. Paths are absolute and in UTF-8, and a failure throws std::system_error.
#pragma once

#include <array>
#include <cstdint>
#include <filesystem>
#include <optional>
#include <span>
#include <string>
#include <system_error>

#include "os/handle.h"

namespace headrace::os {

void closeFile(int file);
using File = Handle<closeFile>;

// These two convert to and from UTF-8, where std::filesystem would use Windows's code page.
inline std::filesystem::path pathOf(const std::string& text) {
  return std::u8string(text.begin(), text.end());
}
inline std::string textOf(const std::filesystem::path& path) {
  const std::u8string text = path.u8string();
  return {text.begin(), text.end()};
}
// The path as the system's calls need it. On Windows, that form may exceed 260 characters.
std::filesystem::path systemPath(const std::string& path);

File openToRead(const std::string& path);
// Makes the file, or empties it.
File openToWrite(const std::string& path);
// Leaves what lies past the file's end as it was. False if it cannot be read.
bool readAt(const File& file, std::uint64_t at, std::span<std::uint8_t> bytes);
void writeAt(const File& file, std::uint64_t at, std::span<const std::uint8_t> bytes);
// Lengthens the file to `end`, and has the file system set the room aside without writing to it.
// False if the system cannot do that.
bool allocate(const File& file, std::uint64_t size, std::uint64_t end);
// Both flush the drive's own cache too.
void syncFile(const File& file);
void syncFolder(const std::string& path);

// Its parent must exist. It may exist itself, and is then left as it is.
void makeFolder(const std::string& path, bool is_private);
void requireWritable(const std::string& path);

// Both give an empty File while another holds the lock, in this process or any other. A lock ends
// with its File or its process. The folder must exist, and the file is made if need be.
File tryLockFolder(const std::string& path);
File tryLockFile(const std::string& path);
// The same, for the bytes that SQLite locks in a database that exists. Unlike SQLite's own lock, it
// lasts when other code in the process closes the file.
File tryLockDatabase(const std::string& path);
inline constexpr std::uint32_t kDatabaseLockOffset = 1U << 30U;
inline constexpr std::uint32_t kDatabaseLockBytes = 512;

// Tells a file from all others while it is open.
using FileId = std::array<std::uint64_t, 2>;
// All zeros if there is no such file, and nothing if that cannot be told.
std::optional<FileId> idOf(const std::string& path);

// The number of this thread's last failure, in std::system_category.
int lastError();
// A quota or a limit on a file's size counts too.
bool isDiskFull(const std::error_code& error);

}  // namespace headrace::os
