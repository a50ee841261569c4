#include "net/zmtp_server.h"

#include <algorithm>
#include <utility>

#include "net/clock.h"

namespace headrace {
namespace {

constexpr int kAcceptsPerTurn = 16;
constexpr Millis kAcceptPauseMs = 50;
// After this many frames, the other connections that have input go first.
constexpr int kFramesInARow = 16;

constexpr std::string_view kTcpScheme = "tcp://";

os::TcpAddress parseTcp(std::string_view address) {
  address.remove_prefix(kTcpScheme.size());
  const std::size_t colon = address.rfind(':');
  std::string_view host = address.substr(0, colon);
  // A zone means nothing on loopback.
  if (host.starts_with('[')) host = host.substr(1, host.find_first_of("%]") - 1);
  return {std::string(host),
          static_cast<std::uint16_t>(std::stoi(std::string(address.substr(colon + 1))))};
}

std::string formatTcp(const os::TcpAddress& address) {
  const bool is_v6 = address.host.find(':') != std::string::npos;
  return std::string(kTcpScheme) + (is_v6 ? '[' + address.host + ']' : address.host) + ':' +
         std::to_string(address.port);
}

}  // namespace

ZmtpServer::ZmtpServer(const ListenConfig& config, std::size_t max_frame_bytes, os::Poller& poller,
                       Network& network, const Access& access)
    : config_(config),
      max_frame_bytes_(max_frame_bytes),
      poller_(poller),
      network_(network),
      access_(access) {}

ZmtpServer::~ZmtpServer() {
  // A client that is told goodbye must not reach this broker again.
  for (Listener& listener : listeners_) {
    poller_.remove(listener.descriptor());
    if (listener.ipc) listener.ipc->removePath();
    listener.tcp = {};
  }
  try {
    linger();
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): it closes all the same.
  }
}

std::string ZmtpServer::listen(const std::string& address, PathKeeper& keeper) {
  Listener opened;
  if (address.starts_with(kIpcScheme)) {
    opened.ipc = std::make_unique<os::IpcListener>(address.substr(kIpcScheme.size()), config_.ipc,
                                                   os::IpcListener::Acceptor::Broker);
  } else {
    opened.tcp = os::listenOnTcp(parseTcp(address));
  }
  Listener& listener = listeners_.emplace_back(std::move(opened));
  poller_.add(listener.descriptor());
  if (!listener.ipc) return formatTcp(os::addressOf(listener.tcp));
  keeper.keep(address, *listener.ipc, [this, &listener] { restorePath(listener); });
  return address;
}

// A pause that is over already, after which `accept` polls whichever descriptor it then has.
void ZmtpServer::restorePath(Listener& listener) {
  if (std::exchange(listener.paused_until, 0) == kNever) poller_.remove(listener.descriptor());
  listener.ipc->restorePath();
}

void ZmtpServer::notice(const os::Poller::Event& event) {
  const auto found = connections_.find(event.descriptor);
  if (found == connections_.end()) {
    for (Listener& listener : listeners_) {
      if (listener.descriptor() == event.descriptor) listener.is_readable = true;
    }
    return;
  }
  ZmtpConnection& connection = found->second;
  if (event.is_writable) connection.flush();
  if (!event.is_readable) return;
  connection.markReadable();
  if (!connection.in_read_queue.linked()) read_queue_.pushBack(connection);
}

void ZmtpServer::read(LinkManager& link_manager) {
  for (Intake intake; !read_queue_.empty() && !intake.isFull();) {
    ZmtpConnection& connection = *read_queue_.front();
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

Millis ZmtpServer::nextDeadline() const {
  if (!read_queue_.empty()) return 0;
  Millis due = handshakes_.empty() ? kNever : handshakes_.front()->handshake_ends_at;
  for (const Listener& listener : listeners_) due = std::min(due, listener.paused_until);
  return due;
}

bool ZmtpServer::send(std::string_view route, const Frame& frame) {
  const auto found = connections_.find(ZmtpConnection::descriptorOf(route));
  if (found == connections_.end() || found->second.route() != route) return false;
  found->second.send(zmtp::messageHeader(frame->size()), frame);
  return true;
}

void ZmtpServer::accept(Listener& listener, Millis now) {
  listener.is_readable = false;
  try {
    if (std::exchange(listener.paused_until, kNever) != kNever) poller_.add(listener.descriptor());
    for (int count = 0; count < kAcceptsPerTurn; ++count) {
      os::Socket socket = listener.accept();
      if (!socket) return;
      const int number = socket.get();
      ZmtpConnection& connection = connections_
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
bool ZmtpServer::readFrom(ZmtpConnection& connection, LinkManager& link_manager, Intake& intake) {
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

void ZmtpServer::handle(ZmtpConnection& connection, const zmtp::Input& input,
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

void ZmtpServer::close(ZmtpConnection& connection, LinkManager& link_manager) {
  const int descriptor = connection.descriptor();
  if (!connection.has_sent_message) ++link_manager.core().counters.failed_handshakes;
  if (connection.in_read_queue.linked()) read_queue_.remove(connection);
  if (connection.in_handshakes.linked()) handshakes_.remove(connection);
  connections_.erase(descriptor);
  // The ping that this calls for cannot be sent, so the link is detached in this same turn.
  link_manager.suspect(descriptor);
}

// A TCP socket that is closed while its peer still sends is reset, which may discard the goodbye.
void ZmtpServer::linger() {
  for (auto& [descriptor, connection] : connections_) connection.finishSending();
  const Millis end = clockMs() + kLingerMs;
  for (Millis left = kLingerMs; left > 0 && !connections_.empty(); left = end - clockMs()) {
    if (poller_.wait(static_cast<int>(left))) return;
    for (const os::Poller::Event& event : poller_.events()) {
      const auto found = connections_.find(event.descriptor);
      if (found == connections_.end()) {
        // Nobody serves it any more, so it would stay ready.
        poller_.remove(event.descriptor);
        continue;
      }
      if (event.is_writable) found->second.flush();
      if (event.is_readable && !found->second.discardInput()) connections_.erase(found);
    }
  }
}

}  // namespace headrace
