// Node has no Unix sockets on Windows, so an ipc address is a private file that says where to
// connect: to a named pipe, or for libzmq, which has no pipes, to a loopback port.
// src/util/ipc-file.ts reads it. The pipe's name is random, so that no other user can take it
// first.
#include <chrono>
#include <optional>
#include <random>
#include <string_view>

#include "os/ipc_listener.h"
#include "os/tcp.h"
#include "os/windows_pipe_relay.h"

namespace headrace::os {
namespace {

constexpr std::string_view kIpcFileStart = "headrace-ipc ";
constexpr int kCreateTries = 100;
// The second follows the removal of a dead listener's file.
constexpr int kRestoreTries = 2;

std::string randomHex() {
  std::random_device random;
  std::string hex(32, '0');
  for (char& digit : hex) digit = "0123456789abcdef"[random() % 16];
  return hex;
}

File openIpcFile(const std::string& path, DWORD access) {
  const std::filesystem::path name = systemPath(path);
  return fileOf(CreateFileW(name.c_str(), access,
                            FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE, nullptr,
                            OPEN_EXISTING, FILE_FLAG_OPEN_REPARSE_POINT, nullptr));
}

bool hasIpcContent(const File& file) {
  std::array<std::uint8_t, kIpcFileStart.size()> start{};
  return readAt(file, 0, start) && std::equal(start.begin(), start.end(), kIpcFileStart.begin());
}

// Only a power cut leaves one. A live listener lets nobody open its file to write.
bool removeIfDead(const std::string& path) {
  const File file = openIpcFile(path, GENERIC_READ | GENERIC_WRITE | DELETE);
  if (!file) return GetLastError() == ERROR_FILE_NOT_FOUND;
  FILE_DISPOSITION_INFO removal{TRUE};
  return hasIpcContent(file) &&
         SetFileInformationByHandle(handleOf(file), FileDispositionInfo, &removal, sizeof removal);
}

// The system removes the file when its handle closes, even if the process is killed.
File createIpcFile(const std::string& path, int max_tries) {
  PrivateAccess access;
  const std::filesystem::path name = systemPath(path);
  for (int tries = 1;; ++tries) {
    File file = fileOf(CreateFileW(name.c_str(), GENERIC_WRITE | DELETE, FILE_SHARE_READ,
                                   access.get(), CREATE_NEW, FILE_FLAG_DELETE_ON_CLOSE, nullptr));
    if (file) return file;
    const DWORD cause = GetLastError();
    if (cause == ERROR_FILE_EXISTS || cause == ERROR_SHARING_VIOLATION ||
        (GetFileAttributesW(name.c_str()) != INVALID_FILE_ATTRIBUTES &&
         cause == ERROR_ACCESS_DENIED)) {
      if (!removeIfDead(path)) throw std::system_error(make_error_code(std::errc::address_in_use));
    } else if (cause != ERROR_ACCESS_DENIED && cause != ERROR_DELETE_PENDING) {
      throw systemError("make " + path, cause);
    }
    // A removed file keeps its name, and denies access, until its last reader has closed it.
    if (tries == max_tries) throw systemError("make " + path, cause);
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

}  // namespace

struct IpcListener::State {
  void writeFile(int create_tries);

  std::string path;
  std::string content;
  // One of these two is in use.
  std::optional<PipeRelay> relay;
  Socket socket;
  File file;
  std::optional<FileId> file_id;
};

void IpcListener::State::writeFile(int create_tries) {
  File created = createIpcFile(path, create_tries);
  writeAt(created, 0, {reinterpret_cast<const std::uint8_t*>(content.data()), content.size()});
  // Or a power cut could leave it empty, and it would pass for someone else's.
  syncFile(created);
  file = std::move(created);
  file_id = idOf(path);
}

IpcListener::IpcListener(const std::string& path, const IpcOptions& /*options*/, Acceptor acceptor)
    : state_(std::make_unique<State>()) {
  std::string content(kIpcFileStart);
  if (acceptor == Acceptor::Libzmq) {
    state_->socket = listenOnLoopback();
    content += "port " + std::to_string(addressOf(state_->socket).port);
  } else {
    const std::string id = randomHex();
    state_->relay.emplace(LR"(\\.\pipe\headrace-)" + std::wstring(id.begin(), id.end()));
    content += "pipe " + id;
  }
  state_->path = path;
  state_->content = content + '\n';
  state_->writeFile(kCreateTries);
}

IpcListener::~IpcListener() = default;

int IpcListener::descriptor() const {
  return state_->relay ? state_->relay->descriptor() : state_->socket.get();
}

Socket IpcListener::accept() { return state_->relay->accept(); }

void IpcListener::removePath() { state_->file = {}; }

// Nobody can delete the open file, but a link or a drive on the way to it can change.
bool IpcListener::hasPath() const {
  const std::optional<FileId> found = idOf(state_->path);
  return found != FileId{} && (!found || !state_->file_id || found == state_->file_id);
}

// The new file names the same pipe or port.
bool IpcListener::restorePath() {
  state_->writeFile(kRestoreTries);
  return false;
}

std::string IpcListener::libzmqAddress() const {
  return "tcp://127.0.0.1:" + std::to_string(addressOf(state_->socket).port);
}

void IpcListener::releaseDescriptor() { state_->socket.release(); }

bool isIpcPath(const std::string& path) { return hasIpcContent(openIpcFile(path, GENERIC_READ)); }

}  // namespace headrace::os
