#include "net/router.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <iterator>
#include <zmq_addon.hpp>

#include "os/tcp.h"

namespace headrace {
namespace {

constexpr const char* kZapAddress = "inproc://zeromq.zap.01";
constexpr const char* kMonitorAddress = "inproc://monitor";
// ZMQ_ZAP_ENFORCE_DOMAIN: the header hides it as a draft, but every build honours it.
constexpr int kEnforceDomain = 93;
constexpr int kReceiveLimitFrames = 256;
// They run the cipher, so with one a sender's connection and a receiver's would wait for each
// other.
constexpr int kIoThreads = 2;

std::vector<zmq::message_t> receiveParts(zmq::socket_t& socket) {
  std::vector<zmq::message_t> parts;
  if (!zmq::recv_multipart(socket, std::back_inserter(parts), zmq::recv_flags::dontwait)) return {};
  return parts;
}

int descriptorOf(const zmq::socket_t& socket) {
  return static_cast<int>(socket.get(zmq::sockopt::fd));
}

void releaseFrame(void* /*data*/, void* frame) { delete static_cast<Frame*>(frame); }

}  // namespace

Router::Router(const ListenConfig& config, std::size_t max_frame_bytes, os::Poller& poller,
               Network& network, const Access& open_access)
    : config_(config),
      network_(network),
      open_access_(open_access),
      context_(kIoThreads),
      zap_handler_(context_, zmq::socket_type::rep),
      monitor_(context_, zmq::socket_type::pair),
      router_(context_, zmq::socket_type::router),
      router_descriptor_(descriptorOf(router_)),
      monitor_descriptor_(descriptorOf(monitor_)),
      zap_descriptor_(descriptorOf(zap_handler_)) {
  for (const int descriptor : {router_descriptor_, monitor_descriptor_, zap_descriptor_}) {
    poller.add(descriptor);
  }
  // Without a handler ZAP admits everyone, so it is bound before any listener.
  zap_handler_.set(zmq::sockopt::linger, 0);
  zap_handler_.bind(kZapAddress);
  // A domain also turns away what is not ZMTP 3, such as HTTP.
  router_.set(zmq::sockopt::zap_domain, "headrace");
  router_.set(zmq::sockopt::integral_option<kEnforceDomain, int>(), 1);
  if (!config_.secret_key.empty()) {
    router_.set(zmq::sockopt::curve_server, true);
    router_.set(zmq::sockopt::curve_secretkey, config_.secret_key);
  }
  router_.set(zmq::sockopt::router_mandatory, true);
  router_.set(zmq::sockopt::linger, kLingerMs);
  router_.set(zmq::sockopt::sndhwm, kSendLimitFrames);
  router_.set(zmq::sockopt::rcvhwm, kReceiveLimitFrames);
  router_.set(zmq::sockopt::maxmsgsize, static_cast<std::int64_t>(max_frame_bytes));
  router_.set(zmq::sockopt::handshake_ivl, config_.handshake_ms);
  router_.set(zmq::sockopt::backlog, os::kMaxBacklog);
  // The broker cannot close one connection, so the kernel must reap the half-open ones.
  router_.set(zmq::sockopt::tcp_keepalive, 1);
  router_.set(zmq::sockopt::tcp_keepalive_idle, os::kKeepaliveSeconds);

  // A full monitor would block libzmq's I/O thread.
  monitor_.set(zmq::sockopt::rcvhwm, 0);
  monitor_.set(zmq::sockopt::linger, 0);
  if (zmq_socket_monitor(router_.handle(), kMonitorAddress, ZMQ_EVENT_DISCONNECTED) != 0) {
    throw zmq::error_t();
  }
  monitor_.connect(kMonitorAddress);
}

// An event for a monitor whose reader has closed would block the I/O thread for ever.
Router::~Router() { zmq_socket_monitor(router_.handle(), nullptr, 0); }

std::string Router::listen(const std::string& address, PathKeeper& keeper) {
  if (address.starts_with(kIpcScheme)) {
    os::IpcListener& listener = ipc_listeners_.emplace_back(
        address.substr(kIpcScheme.size()), config_.ipc, os::IpcListener::Acceptor::Libzmq);
    acceptFrom(listener);
    // The old socket stays bound, since libzmq would close its connections along with it.
    keeper.keep(address, listener, [this, &listener] {
      if (listener.restorePath()) acceptFrom(listener);
    });
    return address;
  }
  router_.set(zmq::sockopt::use_fd, -1);
  router_.set(zmq::sockopt::ipv6, address.starts_with("tcp://["));
  router_.bind(address);
  return router_.get(zmq::sockopt::last_endpoint);
}

void Router::acceptFrom(os::IpcListener& listener) {
  // A bind may take in the signal of a frame's arrival.
  may_have_frames_ = true;
  router_.set(zmq::sockopt::use_fd, listener.descriptor());
  router_.bind(listener.libzmqAddress());
  listener.releaseDescriptor();
}

void Router::notice(int descriptor) {
  if (descriptor == router_descriptor_) may_have_frames_ = true;
  if (descriptor == monitor_descriptor_ || descriptor == zap_descriptor_) {
    // A connection's last frames are read before the news of its end.
    may_have_frames_ = may_have_housekeeping_ = true;
  }
}

bool Router::hasInput() {
  may_have_frames_ = may_have_frames_ && (router_.get(zmq::sockopt::events) & ZMQ_POLLIN) != 0;
  return may_have_frames_;
}

void Router::read(LinkManager& link_manager) {
  if (!may_have_frames_) return;
  std::size_t bytes = 0;
  for (int frames = 0; frames < kFramesPerTurn && bytes < kBytesPerTurn; ++frames) {
    if (!readFrame(link_manager, bytes)) break;
  }
  if (!std::exchange(may_have_housekeeping_, false)) return;
  readMonitor(link_manager);
  admitConnections(link_manager.core().counters);
}

bool Router::send(std::string_view route, const Frame& frame) {
  // A send may take in the signal of a frame's arrival.
  may_have_frames_ = true;
  route.remove_prefix(1);
  try {
    // A full pipe counts as a broken one: the client resumes, and nothing is lost.
    if (!router_.send(zmq::buffer(route), zmq::send_flags::sndmore | zmq::send_flags::dontwait)) {
      return false;
    }
  } catch (const zmq::error_t& error) {
    if (error.num() == EHOSTUNREACH) return false;
    throw;
  }
  // libzmq only reads it, and frees it on its own thread.
  zmq::message_t body(const_cast<std::uint8_t*>(frame->data()), frame->size(), releaseFrame,
                      new Frame(frame));
  return router_.send(body, zmq::send_flags::dontwait).has_value();
}

bool Router::readFrame(LinkManager& link_manager, std::size_t& bytes) {
  zmq::message_t route;
  zmq::message_t frame;
  if (!router_.recv(route, zmq::recv_flags::dontwait) || !router_.recv(frame)) return false;
  bytes += frame.size();
  const bool multipart = frame.more();
  for (zmq::message_t part; router_.get(zmq::sockopt::rcvmore) && router_.recv(part);) {
    bytes += part.size();
  }

  const Access* access = accessOf(frame);
  if (!access) return true;
  route_.assign(1, kRouterRoute).append(route.to_string_view());
  const Origin origin{network_, route_, *access, zmq_msg_get(frame.handle(), ZMQ_SRCFD)};
  with_frames_.insert(origin.descriptor);
  if (multipart) {
    link_manager.reject(origin, kMultipartReason);
  } else {
    link_manager.receive(origin, {frame.data<std::uint8_t>(), frame.size()});
  }
  return true;
}

// The user id is the one that the ZAP handler gave: an index into the allow-list.
const Access* Router::accessOf(zmq::message_t& frame) const {
  if (config_.secret_key.empty()) return &open_access_;
  const char* user = zmq_msg_gets(frame.handle(), "User-Id");
  const std::size_t index = user && *user ? std::strtoul(user, nullptr, 10) : SIZE_MAX;
  return index < config_.clients.size() ? &config_.clients[index] : nullptr;
}

// A ZAP request is: version, id, domain, address, routing id, mechanism, credentials.
void Router::admitConnections(Counters& counters) {
  for (auto request = receiveParts(zap_handler_); !request.empty();
       request = receiveParts(zap_handler_)) {
    const std::string_view key = request.size() == 7 && request[5].to_string_view() == "CURVE"
                                     ? request[6].to_string_view()
                                     : std::string_view();
    const auto& clients = config_.clients;
    const auto client = std::find_if(clients.begin(), clients.end(), [&](const Access& access) {
      return access.public_key == key;
    });
    const bool admitted = config_.secret_key.empty() || client != clients.end();
    if (!admitted) ++counters.unauthorized;
    const std::string user = std::to_string(client - clients.begin());
    const std::array reply = {zmq::str_buffer("1.0"),
                              zmq::const_buffer(request[1].data(), request[1].size()),
                              admitted ? zmq::str_buffer("200") : zmq::str_buffer("400"),
                              zmq::const_buffer(),
                              zmq::buffer(user),
                              zmq::const_buffer()};
    zmq::send_multipart(zap_handler_, reply);
  }
}

// An event is a 16-bit kind and a 32-bit descriptor, then an address.
void Router::readMonitor(LinkManager& link_manager) {
  for (auto event = receiveParts(monitor_); !event.empty(); event = receiveParts(monitor_)) {
    std::int32_t descriptor = 0;
    std::memcpy(&descriptor, event[0].data<char>() + sizeof(std::uint16_t), sizeof descriptor);
    link_manager.suspect(descriptor);
    // libzmq has no event for some failures, such as HTTP, so any that ends without a frame is
    // counted.
    if (with_frames_.erase(descriptor) == 0) ++link_manager.core().counters.failed_handshakes;
  }
}

}  // namespace headrace
