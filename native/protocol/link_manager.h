#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <unordered_map>
#include <utility>

#include "cluster/bridge.h"
#include "core/model/core.h"
#include "link/link.h"
#include "link/network.h"
#include "wire/batch_reader.h"

namespace headrace {

// Ties connections to links, and links to the core. It has no sockets and no clock, so a
// simulation can drive all of it.
class LinkManager {
 public:
  // Links are numbered from `first_link`, which must differ from one run of a broker to the next.
  LinkManager(Config config, ClusterConfig cluster, std::uint64_t first_link);

  void setTime(Millis now) { core_.now = now; }
  // Call it once, when clients can first connect, if an earlier broker may have had some.
  void expectReturningClients();
  // The broker itself stood still for this long. Its clients are not blamed for the time.
  void excusePause(Millis ms);
  // Nothing in a frame can make this throw: a bad one is refused and counted.
  void receive(const Origin& origin, std::span<const std::uint8_t> frame);
  // Refuses what a network could not even read as one frame.
  void reject(const Origin& origin, const char* reason);
  // Some connection with this descriptor has closed.
  void suspect(int descriptor);
  // The client at this route has certainly gone.
  void disconnect(Network& network, std::string_view route);
  // Does what is due, dispatches, and sends.
  void turn();
  // Dispatches once and sends, but touches no other network. `nextDeadline` tells if more is to do.
  void turnFor(const Network& network);
  Millis nextDeadline() const;
  // Once a client has answered, all that it had sent before has been read.
  void pingAll();
  bool awaitsPong() const;
  // Tells every client that the broker is going.
  void sayGoodbye();

  Core& core() { return core_; }

 private:
  using Route = std::pair<const Network*, std::string_view>;
  struct RouteHash {
    std::size_t operator()(const Route& route) const {
      return std::hash<std::string_view>()(route.second);
    }
  };

  Link* linkAt(const Network& network, std::string_view route);
  void handleHello(const Origin& origin, const wire::Batch& batch);
  Link& openLink(const Origin& origin, const std::string& client_id, bool internal);
  enum class BatchOutcome : std::uint8_t { Applied, LongOpStarted, LinkEnded };
  // Applies the batch that was read last, from one of its commands on.
  BatchOutcome apply(Link& link, std::size_t first_command);
  std::size_t restore(Link& link, std::size_t first_command);
  std::unique_ptr<LongOp> waitFor(Link& link, const Command& command);
  void queueBehindLongOp(Link& link, std::span<const std::uint8_t> frame);
  void stepLongOp(Link& link);
  void unroute(Link& link);
  void endLink(Link& link, const Refusal& reason, bool may_return);
  void checkLinks();
  void flush(Link& link);
  template <typename Condition>
  void flushWhere(Condition condition);

  Core core_;
  Bridge bridge_;
  FlushQueue flush_queue_;
  BatchReader reader_;
  Timers timers_;
  List<Link, &Link::in_long_ops> with_long_ops_;
  const std::uint64_t first_link_;
  std::uint64_t next_link_;
  // By client id.
  std::unordered_map<std::string, std::unique_ptr<Link>> links_;
  std::unordered_map<Route, Link*, RouteHash> routes_;
  std::unordered_multimap<int, Link*> descriptors_;
};

}  // namespace headrace
