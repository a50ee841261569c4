// What Linux and macOS do alike.
#include "os/posix.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <tuple>
#include <vector>

#include "os/file.h"
#include "os/process.h"
#include "os/socket.h"

namespace headrace::os {
namespace {

File openFile(const std::string& path, int flags) {
  return File(checked(open(path.c_str(), flags | O_CLOEXEC, 0600), "open " + path));
}

File tryLock(File file) {
  if (flock(file.get(), LOCK_EX | LOCK_NB) == 0) return file;
  if (errno == EWOULDBLOCK) return {};
  throw systemError("flock");
}

bool mayTryAgain() { return errno == EAGAIN || errno == EINTR; }

int lockAgainstSqlite(int file) {
  struct flock range {};
  range.l_type = F_WRLCK;
  range.l_start = kDatabaseLockOffset;
  range.l_len = kDatabaseLockBytes;
#ifdef F_OFD_SETLK
  if (fcntl(file, F_OFD_SETLK, &range) == 0) return 0;
  if (errno != EINVAL) return -1;
#endif
  // The BSDs and some sandboxes have only the locks that belong to a process.
  return fcntl(file, F_SETLK, &range);
}

}  // namespace

void closeFile(int file) { close(file); }

std::filesystem::path systemPath(const std::string& path) { return path; }

File openToRead(const std::string& path) { return openFile(path, O_RDONLY); }

File openToWrite(const std::string& path) { return openFile(path, O_WRONLY | O_CREAT | O_TRUNC); }

bool readAt(const File& file, std::uint64_t at, std::span<std::uint8_t> bytes) {
  return pread(file.get(), bytes.data(), bytes.size(), static_cast<off_t>(at)) >= 0;
}

void writeAt(const File& file, std::uint64_t at, std::span<const std::uint8_t> bytes) {
  while (!bytes.empty()) {
    const ssize_t count = pwrite(file.get(), bytes.data(), bytes.size(), static_cast<off_t>(at));
    if (count < 0) throw systemError("write a file");
    at += static_cast<std::uint64_t>(count);
    bytes = bytes.subspan(static_cast<std::size_t>(count));
  }
}

void syncFile(const File& file) { checked(syncFully(file.get()), "sync"); }

void syncFolder(const std::string& path) { syncFile(openFile(path, O_RDONLY | O_DIRECTORY)); }

void makeFolder(const std::string& path, bool is_private) {
  if (mkdir(path.c_str(), is_private ? 0700 : 0777) != 0 && errno != EEXIST)
    throw systemError("make " + path);
}

void requireWritable(const std::string& path) {
  checked(access(path.c_str(), R_OK | W_OK), "write to " + path);
}

File tryLockFolder(const std::string& path) {
  return tryLock(openFile(path, O_RDONLY | O_DIRECTORY));
}

File tryLockFile(const std::string& path) {
  return tryLock(openFile(path, O_RDWR | O_CREAT | O_NOFOLLOW));
}

File tryLockDatabase(const std::string& path) {
  File file = openFile(path, O_RDWR);
  if (lockAgainstSqlite(file.get()) == 0) return file;
  if (errno == EWOULDBLOCK || errno == EACCES) return {};
  throw systemError("lock " + path);
}

std::optional<FileId> idFromStat(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) == 0)
    return FileId{static_cast<std::uint64_t>(status.st_dev), status.st_ino};
  if (errno == ENOENT || errno == ENOTDIR) return FileId{};
  return std::nullopt;
}

int lastError() { return errno; }

bool isDiskFull(const std::error_code& error) {
  return error.value() == ENOSPC || error.value() == EDQUOT || error.value() == EFBIG;
}

void configureDescriptor(int descriptor) {
  fcntl(descriptor, F_SETFL, O_NONBLOCK);
  fcntl(descriptor, F_SETFD, FD_CLOEXEC);
}

Socket openSocket(int family, int type) {
#ifdef SOCK_CLOEXEC
  // The host may start a child process at any moment.
  type |= SOCK_CLOEXEC;
#endif
  Socket opened(checked(socket(family, type, 0), "open a socket"));
  configureDescriptor(opened.get());
  return opened;
}

Socket acceptWaiting(const Socket& listener) {
  const int number = acceptSocket(listener.get(), nullptr, nullptr);
  if (number < 0 && (errno == EAGAIN || errno == ECONNABORTED)) return {};
  return Socket(checked(number, "accept"));
}

void closeSocket(int socket) { close(socket); }

std::ptrdiff_t receiveFrom(int socket, std::span<std::uint8_t> space) {
  const ssize_t count = recv(socket, space.data(), space.size(), 0);
  if (count > 0) return count;
  return count < 0 && mayTryAgain() ? 0 : kEnded;
}

std::ptrdiff_t sendTo(int socket, std::span<const Piece> pieces) {
  std::array<iovec, kMaxPiecesPerSend> vectors;
  for (std::size_t at = 0; at < pieces.size(); ++at)
    vectors[at] = {const_cast<char*>(pieces[at].data), pieces[at].size};
  msghdr message{};
  message.msg_iov = vectors.data();
  message.msg_iovlen = static_cast<decltype(message.msg_iovlen)>(pieces.size());
  const ssize_t count = sendMessage(socket, message);
  if (count >= 0) return count;
  return mayTryAgain() ? 0 : kEnded;
}

void finishSending(int socket) { shutdown(socket, SHUT_WR); }

void shutDown(int socket) { shutdown(socket, SHUT_RDWR); }

std::error_code pollAll(std::span<pollfd> entries, int timeout_ms) {
  const int count = poll(entries.data(), static_cast<nfds_t>(entries.size()), timeout_ms);
  if (count < 0 && !mayTryAgain()) return {errno, std::generic_category()};
  return {};
}

WakePipe openWakePipe() {
  std::array<int, 2> ends{};
  checked(pipe(ends.data()), "open a pipe");
  for (const int end : ends) configureDescriptor(end);
  return {Socket(ends[0]), Socket(ends[1])};
}

void writeByte(const WakePipe& pipe) { std::ignore = write(pipe.writer.get(), "", 1); }

void readByte(const WakePipe& pipe) {
  char byte = 0;
  std::ignore = read(pipe.reader.get(), &byte, 1);
}

void pinAddon() {
  Dl_info addon{};
  if (dladdr(reinterpret_cast<void*>(&pinAddon), &addon) != 0)
    dlopen(addon.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
}

void blockSignals() {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
}

void requireSpareDescriptors(int count) {
  std::vector<File> held(static_cast<std::size_t>(count));
  for (File& file : held) file = openToRead("/dev/null");
}

}  // namespace headrace::os
