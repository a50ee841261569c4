#include "net/sockets.h"

#include <algorithm>
#include <utility>

#include "os/process.h"

namespace headrace {
namespace {

constexpr int kDescriptorsToStart = 32;

std::size_t maxFrameBytes(std::uint32_t max_message_bytes) {
  return std::size_t{max_message_bytes} + kMiB;
}

}  // namespace

Sockets::Sockets(ListenConfig config, std::uint32_t max_message_bytes, os::Poller& poller)
    : config_(std::move(config)),
      zmtp_server_(config_, maxFrameBytes(max_message_bytes), poller, *this, open_access_) {
  os::requireSpareDescriptors(kDescriptorsToStart);
  if (std::any_of(config_.addresses.begin(), config_.addresses.end(),
                  [this](const std::string& address) { return needsRouter(address); })) {
    accept_guard_failure_ = os::guardAccepts();
    router_.emplace(config_, maxFrameBytes(max_message_bytes), poller, *this, open_access_);
  }
  for (const std::string& address : config_.addresses) endpoints_.push_back(listen(address));
}

bool Sockets::needsRouter(const std::string& address) const {
  if (!config_.secret_key.empty()) return true;
  const std::vector<std::string>& loopback = config_.loopback_addresses;
  return !address.starts_with(kIpcScheme) &&
         std::find(loopback.begin(), loopback.end(), address) == loopback.end();
}

std::string Sockets::listen(const std::string& address) {
  try {
    return needsRouter(address) ? router_->listen(address, path_keeper_)
                                : zmtp_server_.listen(address, path_keeper_);
  } catch (const zmq::error_t& error) {
    throw ListenError(address, {error.num(), std::generic_category()});
  } catch (const std::system_error& error) {
    throw ListenError(address, error.code());
  }
}

void Sockets::notice(const os::Poller::Event& event) {
  if (router_) router_->notice(event.descriptor);
  zmtp_server_.notice(event);
}

void Sockets::read(LinkManager& link_manager) {
  if (router_) router_->read(link_manager);
  zmtp_server_.read(link_manager);
}

Millis Sockets::nextDeadline() {
  return router_ && router_->hasInput() ? 0 : zmtp_server_.nextDeadline();
}

bool Sockets::send(std::string_view route, const Frame& frame) {
  return route.front() == kZmtpRoute ? zmtp_server_.send(route, frame)
                                     : router_->send(route, frame);
}

}  // namespace headrace
