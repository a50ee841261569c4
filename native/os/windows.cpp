// Files, sockets and the process on Windows.
#include "os/win32.h"
// This needs what winsock2.h defines.
#include <sddl.h>

#include <array>
#include <tuple>
#include <vector>

#include "os/process.h"

namespace headrace::os {
namespace {

constexpr DWORD kShareAll = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;

// It opens folders too. Empty after a failure.
File tryOpen(const std::string& path, DWORD access, DWORD disposition = OPEN_EXISTING) {
  const std::filesystem::path name = systemPath(path);
  return fileOf(CreateFileW(name.c_str(), access, kShareAll, nullptr, disposition,
                            FILE_FLAG_BACKUP_SEMANTICS, nullptr));
}

File openFile(const std::string& path, DWORD access, DWORD disposition = OPEN_EXISTING) {
  File file = tryOpen(path, access, disposition);
  if (file) return file;
  const DWORD cause = GetLastError();
  throw systemError("open " + path, cause);
}

OVERLAPPED positionAt(std::uint64_t at) {
  OVERLAPPED position{};
  position.Offset = static_cast<DWORD>(at);
  position.OffsetHigh = static_cast<DWORD>(at >> 32U);
  return position;
}

File tryLock(File file, std::uint64_t offset, DWORD bytes) {
  OVERLAPPED position = positionAt(offset);
  if (LockFileEx(handleOf(file), LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY, 0, bytes, 0,
                 &position)) {
    return file;
  }
  if (GetLastError() == ERROR_LOCK_VIOLATION) return {};
  throw systemError("lock");
}

std::wstring userId() {
  HANDLE opened = nullptr;
  if (!OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &opened)) throw systemError("read token");
  const File token = fileOf(opened);
  struct {
    TOKEN_USER user;
    std::array<BYTE, SECURITY_MAX_SID_SIZE> id;
  } found{};
  DWORD size = 0;
  wchar_t* text = nullptr;
  if (!GetTokenInformation(handleOf(token), TokenUser, &found, sizeof found, &size) ||
      !ConvertSidToStringSidW(found.user.User.Sid, &text)) {
    throw systemError("read token");
  }
  std::wstring id = text;
  LocalFree(text);
  return id;
}

}  // namespace

PrivateAccess::PrivateAccess() {
  // A list that inherits nothing, with one entry that gives all rights and is inherited.
  const std::wstring list = L"D:P(A;OICI;FA;;;" + userId() + L")";
  if (!ConvertStringSecurityDescriptorToSecurityDescriptorW(
          list.c_str(), SDDL_REVISION_1, &attributes_.lpSecurityDescriptor, nullptr)) {
    throw systemError("make an access list");
  }
}

void closeFile(int file) { CloseHandle(LongToHandle(file)); }  // NOLINT(performance-no-int-to-ptr)

std::filesystem::path systemPath(const std::string& path) {
  std::wstring text = pathOf(path).make_preferred();
  if (text.starts_with(LR"(\\?\)") || text.starts_with(LR"(\\.\)")) return text;
  // This form takes each character as it stands, so a root's separator must not be doubled.
  if (text.substr(1).starts_with(LR"(:\\)")) text.erase(2, 1);
  return text.starts_with(LR"(\\)") ? LR"(\\?\UNC)" + text.substr(1) : LR"(\\?\)" + text;
}

File openToRead(const std::string& path) { return openFile(path, GENERIC_READ); }

File openToWrite(const std::string& path) { return openFile(path, GENERIC_WRITE, CREATE_ALWAYS); }

bool readAt(const File& file, std::uint64_t at, std::span<std::uint8_t> bytes) {
  OVERLAPPED position = positionAt(at);
  DWORD count = 0;
  return file && (ReadFile(handleOf(file), bytes.data(), static_cast<DWORD>(bytes.size()), &count,
                           &position) ||
                  GetLastError() == ERROR_HANDLE_EOF);
}

void writeAt(const File& file, std::uint64_t at, std::span<const std::uint8_t> bytes) {
  for (DWORD count = 0; !bytes.empty(); at += count, bytes = bytes.subspan(count)) {
    OVERLAPPED position = positionAt(at);
    if (!WriteFile(handleOf(file), bytes.data(), static_cast<DWORD>(bytes.size()), &count,
                   &position)) {
      throw systemError("write a file");
    }
  }
}

bool allocate(const File& /*file*/, std::uint64_t /*size*/, std::uint64_t /*end*/) { return false; }

void syncFile(const File& file) {
  if (!FlushFileBuffers(handleOf(file))) throw systemError("sync");
}

// It takes the right to write, which a user may lack in a parent, and not every file system has it.
// NTFS logs a folder's changes in order, so there the next sync of a file covers them too.
void syncFolder(const std::string& path) {
  if (const File folder = tryOpen(path, GENERIC_WRITE)) FlushFileBuffers(handleOf(folder));
}

void makeFolder(const std::string& path, bool is_private) {
  PrivateAccess access;
  const std::filesystem::path name = systemPath(path);
  if (CreateDirectoryW(name.c_str(), is_private ? access.get() : nullptr)) return;
  const DWORD cause = GetLastError();
  if (cause != ERROR_ALREADY_EXISTS) throw systemError("make " + path, cause);
}

// One that another program has open is not for that reason read-only.
void requireWritable(const std::string& path) {
  if (tryOpen(path, FILE_READ_DATA | FILE_WRITE_DATA)) return;
  const DWORD cause = GetLastError();
  if (cause != ERROR_SHARING_VIOLATION) throw systemError("write to " + path, cause);
}

// A folder cannot be locked, and a lock file would change one that is refused or salvaged. So the
// lock is a kernel object that is named after the folder's identity, and lasts while it is open.
File tryLockFolder(const std::string& path) {
  BY_HANDLE_FILE_INFORMATION folder{};
  const File opened = openFile(path, FILE_READ_ATTRIBUTES);
  if (!GetFileInformationByHandle(handleOf(opened), &folder)) throw systemError("read a folder");
  if ((folder.dwFileAttributes & FILE_ATTRIBUTE_DIRECTORY) == 0)
    throw std::system_error(std::make_error_code(std::errc::not_a_directory), "lock " + path);
  std::wstring name = LR"(Global\headrace)";
  for (const DWORD part :
       {folder.dwVolumeSerialNumber, folder.nFileIndexHigh, folder.nFileIndexLow}) {
    name += L'-' + std::to_wstring(part);
  }
  File lock = fileOf(CreateEventW(nullptr, TRUE, FALSE, name.c_str()));
  const DWORD cause = GetLastError();
  // Another user's lock cannot even be opened.
  if (cause == (lock ? ERROR_ALREADY_EXISTS : ERROR_ACCESS_DENIED)) return {};
  if (!lock) throw systemError("lock " + path, cause);
  return lock;
}

// The byte is past the end, so that a backup can still read the file.
File tryLockFile(const std::string& path) {
  return tryLock(openFile(path, GENERIC_READ | GENERIC_WRITE, OPEN_ALWAYS), std::uint64_t{1} << 40U,
                 1);
}

File tryLockDatabase(const std::string& path) {
  return tryLock(openFile(path, GENERIC_READ | GENERIC_WRITE), kDatabaseLockOffset,
                 kDatabaseLockBytes);
}

std::optional<FileId> idOf(const std::string& path) {
  BY_HANDLE_FILE_INFORMATION file{};
  const File opened = tryOpen(path, FILE_READ_ATTRIBUTES);
  const DWORD cause = GetLastError();
  if (!opened && (cause == ERROR_FILE_NOT_FOUND || cause == ERROR_PATH_NOT_FOUND)) return FileId{};
  if (!opened || !GetFileInformationByHandle(handleOf(opened), &file)) return std::nullopt;
  return FileId{file.dwVolumeSerialNumber,
                std::uint64_t{file.nFileIndexHigh} << 32U | file.nFileIndexLow};
}

int lastError() { return static_cast<int>(GetLastError()); }

bool isDiskFull(const std::error_code& error) {
  return error == std::errc::no_space_on_device ||
         error == std::error_code(ERROR_DISK_QUOTA_EXCEEDED, std::system_category()) ||
         error == std::error_code(ERROR_FILE_TOO_LARGE, std::system_category());
}

void closeSocket(int socket) { closesocket(socket); }

std::ptrdiff_t receiveFrom(int socket, std::span<std::uint8_t> space) {
  const int count =
      recv(socket, reinterpret_cast<char*>(space.data()), static_cast<int>(space.size()), 0);
  if (count > 0) return count;
  return count < 0 && WSAGetLastError() == WSAEWOULDBLOCK ? 0 : kEnded;
}

std::ptrdiff_t sendTo(int socket, std::span<const Piece> pieces) {
  std::array<WSABUF, kMaxPiecesPerSend> buffers;
  for (std::size_t at = 0; at < pieces.size(); ++at) {
    buffers[at] = {static_cast<ULONG>(pieces[at].size), const_cast<char*>(pieces[at].data)};
  }
  DWORD count = 0;
  if (WSASend(socket, buffers.data(), static_cast<DWORD>(pieces.size()), &count, 0, nullptr,
              nullptr) == 0) {
    return count;
  }
  return WSAGetLastError() == WSAEWOULDBLOCK ? 0 : kEnded;
}

void finishSending(int socket) { shutdown(socket, SD_SEND); }

// Shutting both ways would throw away what has been received.
void shutDown(int socket) { finishSending(socket); }

std::error_code pollAll(std::span<pollfd> entries, int timeout_ms) {
  const int count = WSAPoll(entries.data(), static_cast<ULONG>(entries.size()), timeout_ms);
  return {count == SOCKET_ERROR ? WSAGetLastError() : 0, std::system_category()};
}

// Only sockets can be polled. The writer blocks, which it never does for long with so few bytes:
// under wine a send that may not block fails while another thread's is ending, and wakes nobody.
WakePipe openWakePipe() {
  auto [reader, writer] = openSocketPair();
  return {std::move(reader), std::move(writer)};
}

void writeByte(const WakePipe& pipe) { send(pipe.writer.get(), "", 1, 0); }

void readByte(const WakePipe& pipe) {
  char byte = 0;
  // NOLINTNEXTLINE(clang-analyzer-unix.BlockInCriticalSection): the reader never blocks.
  recv(pipe.reader.get(), &byte, 1, 0);
}

void pinAddon() {
  HMODULE addon = nullptr;
  GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS | GET_MODULE_HANDLE_EX_FLAG_PIN,
                     reinterpret_cast<const wchar_t*>(&pinAddon), &addon);
}

// Windows interrupts no call with a signal, trims its heap itself, and allows millions of handles.
void blockSignals() {}
void trimHeap() {}
void requireSpareDescriptors(int /*count*/) {}
std::string guardAccepts() { return {}; }

}  // namespace headrace::os
