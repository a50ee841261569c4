#include "net/ipc_server.h"

#include <algorithm>
#include <vector>

#include "net/clock.h"

namespace headrace {
namespace {

constexpr int kAcceptsPerTurn = 16;
constexpr Millis kAcceptPauseMs = 50;
// After this many frames, the other connections that have input go first.
constexpr int kFramesInARow = 16;

}  // namespace

IpcServer::IpcServer(const ListenConfig& config, std::size_t max_frame_bytes, os::Poller& poller,
                     Network& network, const Access& access)
    : config_(config),
      max_frame_bytes_(max_frame_bytes),
      poller_(poller),
      network_(network),
      access_(access) {}

IpcServer::~IpcServer() {
  // A client that is told goodbye must not reach this broker again.
  for (Listener& listener : listeners_) {
    poller_.remove(listener.descriptor());
    listener.ipc.removePath();
  }
  try {
    linger();
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): it closes all the same.
  }
}

void IpcServer::listen(const std::string& address, PathKeeper& keeper) {
  Listener& listener = listeners_.emplace_back(address.substr(kIpcScheme.size()), config_);
  poller_.add(listener.descriptor());
  keeper.keep(address, listener.ipc, [this, &listener] { restorePath(listener); });
}

// A pause that is over already, after which `accept` polls whichever descriptor it then has.
void IpcServer::restorePath(Listener& listener) {
  if (std::exchange(listener.paused_until, 0) == kNever) poller_.remove(listener.descriptor());
  listener.ipc.restorePath();
}

void IpcServer::notice(const os::Poller::Event& event) {
  const auto found = connections_.find(event.descriptor);
  if (found == connections_.end()) {
    for (Listener& listener : listeners_) {
      if (listener.descriptor() == event.descriptor) listener.is_readable = true;
    }
    return;
  }
  IpcConnection& connection = found->second;
  if (event.is_writable) connection.flush();
  if (!event.is_readable) return;
  connection.markReadable();
  if (!connection.in_read_queue.linked()) read_queue_.pushBack(connection);
}

void IpcServer::read(LinkManager& link_manager) {
  for (Intake intake; !read_queue_.empty() && !intake.isFull();) {
    IpcConnection& connection = *read_queue_.front();
    read_queue_.remove(connection);
    if (!readFrom(connection, link_manager, intake)) {
      close(connection, link_manager);
      continue;
    }
    connection.releaseBuffer();
    if (connection.mayHaveInput()) read_queue_.pushBack(connection);
  }

  const Millis now = link_manager.core().now;
  while (!handshakes_.empty() && handshakes_.front()->handshake_ends_at <= now) {
    close(*handshakes_.front(), link_manager);
  }
  for (Listener& listener : listeners_) {
    if (listener.is_readable || listener.paused_until <= now) accept(listener, now);
  }
}

Millis IpcServer::nextDeadline() const {
  if (!read_queue_.empty()) return 0;
  Millis due = handshakes_.empty() ? kNever : handshakes_.front()->handshake_ends_at;
  for (const Listener& listener : listeners_) due = std::min(due, listener.paused_until);
  return due;
}

bool IpcServer::send(std::string_view route, const Frame& frame) {
  const auto found = connections_.find(IpcConnection::descriptorOf(route));
  if (found == connections_.end() || found->second.route() != route) return false;
  found->second.send(zmtp::messageHeader(frame->size()), frame);
  return true;
}

void IpcServer::accept(Listener& listener, Millis now) {
  listener.is_readable = false;
  try {
    if (std::exchange(listener.paused_until, kNever) != kNever) poller_.add(listener.descriptor());
    for (int count = 0; count < kAcceptsPerTurn; ++count) {
      os::Socket socket = listener.ipc.accept();
      if (!socket) return;
      const int number = socket.get();
      IpcConnection& connection = connections_
                                      .try_emplace(number, std::move(socket), ++last_serial_,
                                                   poller_, spare_buffers_, max_frame_bytes_)
                                      .first->second;
      connection.handshake_ends_at = now + config_.handshake_ms;
      handshakes_.pushBack(connection);
      connection.send(zmtp::greeting());
    }
  } catch (const std::system_error&) {
    // Descriptors or memory have run out. The listener stays readable, so the loop would spin.
    poller_.remove(listener.descriptor());
    listener.paused_until = now + kAcceptPauseMs;
  }
}

// Returns false if the connection has ended.
bool IpcServer::readFrom(IpcConnection& connection, LinkManager& link_manager, Intake& intake) {
  for (int count = 0; count < kFramesInARow && !intake.isFull(); ++count) {
    const zmtp::Input input = connection.next();
    // A read that completes no frame is work too.
    if (count == 0 || input.kind != zmtp::Input::Kind::Incomplete) ++intake.frames;
    if (input.kind == zmtp::Input::Kind::Invalid) return false;
    if (input.kind == zmtp::Input::Kind::Incomplete) break;
    intake.bytes += input.bytes.size();
    handle(connection, input, link_manager);
  }
  return true;
}

void IpcServer::handle(IpcConnection& connection, const zmtp::Input& input,
                       LinkManager& link_manager) {
  using Kind = zmtp::Input::Kind;
  const Origin origin{network_, connection.route(), access_, connection.descriptor()};
  switch (input.kind) {
    case Kind::Message:
      connection.has_sent_message = true;
      return link_manager.receive(origin, input.bytes);
    case Kind::Multipart:
      connection.has_sent_message = true;
      return link_manager.reject(origin, kMultipartReason);
    case Kind::Greeting:
      return connection.send(zmtp::readyCommand());
    case Kind::Ready:
      return handshakes_.remove(connection);
    case Kind::Ping:
      return connection.send(zmtp::pongCommand(input.bytes));
    case Kind::Incomplete:
    case Kind::Invalid:
    case Kind::Ignored:
      return;
  }
}

void IpcServer::close(IpcConnection& connection, LinkManager& link_manager) {
  const int descriptor = connection.descriptor();
  if (!connection.has_sent_message) ++link_manager.core().counters.failed_handshakes;
  if (connection.in_read_queue.linked()) read_queue_.remove(connection);
  if (connection.in_handshakes.linked()) handshakes_.remove(connection);
  connections_.erase(descriptor);
  // The ping that this calls for cannot be sent, so the link is detached in this same turn.
  link_manager.suspect(descriptor);
}

void IpcServer::linger() {
  const Millis end = clockMs() + kLingerMs;
  for (Millis left = kLingerMs; left > 0; left = end - clockMs()) {
    std::vector<int> unfinished;
    for (const auto& [descriptor, connection] : connections_) {
      if (connection.hasOutput()) unfinished.push_back(descriptor);
    }
    if (unfinished.empty()) return;
    os::awaitRoom(unfinished, static_cast<int>(left));
    for (const int descriptor : unfinished) connections_.at(descriptor).flush();
  }
}

}  // namespace headrace
