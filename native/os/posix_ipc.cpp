// An ipc address is a Unix socket.
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <filesystem>
#include <thread>
#include <vector>

#include "os/file.h"
#include "os/ipc_listener.h"
#include "os/posix.h"

namespace headrace::os {
namespace {

constexpr int kLockTries = 200;
// Linux's default holds only two full batches, and that of macOS less than one.
constexpr int kSocketBufferBytes = 512 * 1024;

// Brokers that start at once take turns, so that none removes a socket that another has just made.
File lockFolderOf(const std::string& path, const std::string& locked_folder, int max_tries) {
  const std::string folder = std::filesystem::path(path).parent_path();
  if (std::error_code ignored; std::filesystem::equivalent(folder, locked_folder, ignored))
    return {};
  for (int tries = 1;; ++tries) {
    if (File lock = tryLockFolder(folder)) return lock;
    if (tries == max_tries) throw systemError("lock " + folder, EWOULDBLOCK);
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

// The probe is of the wrong type, which a live socket answers with EPROTOTYPE. One of the right
// type would not do: macOS also refuses that when a live socket's backlog is full.
void removeIfDead(const sockaddr_un& address) {
  if (!isIpcPath(address.sun_path)) return;
  const Socket probe = openSocket(AF_UNIX, SOCK_DGRAM);
  if (connect(probe.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 &&
      errno == ECONNREFUSED) {
    unlink(address.sun_path);
  }
}

FileId idIn(const struct stat& status) {
  return {static_cast<std::uint64_t>(status.st_dev), status.st_ino};
}

}  // namespace

struct IpcListener::State {
  void listenAtPath(int lock_tries);

  // Empty once it has been removed.
  std::string path;
  IpcOptions options;
  Socket socket = {};
  // Of the sockets that still listen. libzmq keeps every one that it was given.
  std::vector<FileId> files = {};
};

void IpcListener::State::listenAtPath(int lock_tries) {
  Socket opened = openSocket(AF_UNIX, SOCK_STREAM);
  sockaddr_un address{};
  address.sun_family = AF_UNIX;
  if (path.size() >= sizeof address.sun_path) throw systemError("bind", ENAMETOOLONG);
  path.copy(address.sun_path, path.size());

  const File lock = lockFolderOf(path, options.locked_folder, lock_tries);
  removeIfDead(address);
  checked(bind(opened.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address), "bind");
  // Nobody can connect before `listen`, so the socket is never more open than its mode.
  struct stat status {};
  if (chmod(path.c_str(), static_cast<mode_t>(options.mode)) != 0 ||
      lstat(path.c_str(), &status) != 0 || listen(opened.get(), kMaxBacklog) != 0) {
    const int cause = errno;
    unlink(path.c_str());
    throw systemError("listen", cause);
  }
  if (socket) files.pop_back();
  files.push_back(idIn(status));
  socket = std::move(opened);
}

IpcListener::IpcListener(const std::string& path, const IpcOptions& options, Acceptor /*acceptor*/)
    : state_(new State{path, options}) {
  state_->listenAtPath(kLockTries);
}

IpcListener::~IpcListener() { removePath(); }

int IpcListener::descriptor() const { return state_->socket.get(); }

Socket IpcListener::accept() {
  Socket accepted = acceptWaiting(state_->socket);
  if (accepted) setBufferBytes(accepted.get(), kSocketBufferBytes);
  return accepted;
}

void IpcListener::removePath() {
  if (hasPath()) unlink(state_->path.c_str());
  state_->path.clear();
}

bool IpcListener::hasPath() const {
  const std::vector<FileId>& files = state_->files;
  struct stat status {};
  return lstat(state_->path.c_str(), &status) == 0 &&
         std::find(files.begin(), files.end(), idIn(status)) != files.end();
}

// A socket can be bound only once.
bool IpcListener::restorePath() {
  state_->listenAtPath(1);
  return true;
}

std::string IpcListener::libzmqAddress() const { return "ipc://" + state_->path; }

void IpcListener::releaseDescriptor() { state_->socket.release(); }

bool isIpcPath(const std::string& path) {
  struct stat status {};
  return lstat(path.c_str(), &status) == 0 && S_ISSOCK(status.st_mode);
}

}  // namespace headrace::os
