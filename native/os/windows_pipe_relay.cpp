#include "os/windows_pipe_relay.h"

namespace headrace::os {
namespace {

// A client that finds every instance taken has to wait, and to try again.
constexpr int kFreeInstances = 4;
constexpr DWORD kPipeBufferBytes = 64 * 1024;
constexpr DWORD kRefillAfterMs = 50;
constexpr ULONGLONG kDrainMs = 100;

// Every other completion's key is its connection.
constexpr ULONG_PTR kStopKey = 1;
// In place of a completion's count.
constexpr DWORD kFailedAtOnce = MAXDWORD;

void attach(const File& port, HANDLE handle, void* connection) {
  if (!CreateIoCompletionPort(handle, handleOf(port), reinterpret_cast<ULONG_PTR>(connection), 0))
    throw systemError("watch a pipe");
}

}  // namespace

PipeRelay::PipeRelay(std::wstring name)
    : name_(std::move(name)),
      port_(fileOf(CreateIoCompletionPort(INVALID_HANDLE_VALUE, nullptr, 0, 1))),
      arrivals_(openWakePipe()) {
  if (!port_) throw systemError("open a completion port");
  // The flag refuses a name that another program has, whose access list would then apply.
  awaitClient(FILE_FLAG_FIRST_PIPE_INSTANCE);
  thread_ = std::thread([this] { run(); });
}

PipeRelay::~PipeRelay() {
  PostQueuedCompletionStatus(handleOf(port_), 0, kStopKey, nullptr);
  thread_.join();
}

Socket PipeRelay::accept() {
  const std::lock_guard lock(mutex_);
  Socket socket;
  if (!waiting_.empty()) {
    socket = std::move(waiting_.front());
    waiting_.pop_front();
  }
  if (waiting_.empty()) readByte(arrivals_);
  return socket;
}

void PipeRelay::run() {
  ULONGLONG drain_ends_at = 0;
  while (!is_stopping_ || !connections_.empty()) {
    DWORD timeout_ms = INFINITE;
    if (is_stopping_) {
      const ULONGLONG now = GetTickCount64();
      if (now < drain_ends_at) timeout_ms = static_cast<DWORD>(drain_ends_at - now);
      for (Connection& connection : connections_) {
        if (now >= drain_ends_at || !connection.socket) close(connection);
      }
    } else {
      refill();
      if (free_instances_ < kFreeInstances) timeout_ms = kRefillAfterMs;
    }

    DWORD count = 0;
    ULONG_PTR key = 0;
    OVERLAPPED* call = nullptr;
    const bool succeeded =
        GetQueuedCompletionStatus(handleOf(port_), &count, &key, &call, timeout_ms);
    if (call) {
      // NOLINTNEXTLINE(performance-no-int-to-ptr)
      Connection& connection = *reinterpret_cast<Connection*>(key);
      advance(connection, *static_cast<Flow*>(call), succeeded && count != kFailedAtOnce, count);
      if (connection.to_broker.step == Flow::Step::Idle &&
          connection.to_client.step == Flow::Step::Idle) {
        connections_.erase(connection.self);
      }
    } else if (succeeded && key == kStopKey) {
      is_stopping_ = true;
      drain_ends_at = GetTickCount64() + kDrainMs;
    }
  }
}

void PipeRelay::awaitClient(DWORD open_flags) {
  std::list<Connection> made(1);
  Connection& connection = made.front();
  connection.self = made.begin();
  connection.pipe =
      fileOf(CreateNamedPipeW(name_.c_str(), PIPE_ACCESS_DUPLEX | FILE_FLAG_OVERLAPPED | open_flags,
                              PIPE_TYPE_BYTE | PIPE_REJECT_REMOTE_CLIENTS, PIPE_UNLIMITED_INSTANCES,
                              kPipeBufferBytes, kPipeBufferBytes, 0, access_.get()));
  if (!connection.pipe) throw systemError("make a pipe");
  attach(port_, handleOf(connection.pipe), &connection);
  connections_.splice(connections_.end(), made);
  ++free_instances_;
  start(connection, connection.to_broker, Flow::Step::Connecting);
}

void PipeRelay::refill() {
  try {
    while (free_instances_ < kFreeInstances) awaitClient(0);
  } catch (const std::exception&) {  // NOLINT(bugprone-empty-catch): `run` tries again soon.
  }
}

void PipeRelay::admit(Connection& connection) {
  try {
    auto [accepted, own] = openSocketPair();
    attach(port_, handleOf(own), &connection);
    connection.socket = std::move(own);
    const std::lock_guard lock(mutex_);
    waiting_.push_back(std::move(accepted));
    if (waiting_.size() == 1) writeByte(arrivals_);
  } catch (const std::exception&) {
    // Ports or memory have run out. The client will try again.
    return close(connection);
  }
  start(connection, connection.to_broker, Flow::Step::Reading);
  start(connection, connection.to_client, Flow::Step::Reading);
}

void PipeRelay::advance(Connection& connection, Flow& flow, bool succeeded, DWORD count) {
  using Step = Flow::Step;
  const Step step = std::exchange(flow.step, Step::Idle);
  if (step == Step::Connecting) {
    --free_instances_;
    // Before this instance can end, or the name would be free for a moment.
    if (!is_stopping_) refill();
  }
  if (!connection.pipe) return;
  // Even after a failure: the client may have come and gone, which the first read tells.
  if (step == Step::Connecting) return admit(connection);

  if (step == Step::Writing) {
    flow.written += succeeded ? count : 0;
    // What cannot be written is dropped, and the other direction finds the end. To close now would
    // lose what a client wrote just before it exited.
    const bool has_more = succeeded && count > 0 && flow.written < flow.size;
    return start(connection, flow, has_more ? Step::Writing : Step::Reading);
  }
  if (succeeded && count > 0) {
    flow.size = count;
    flow.written = 0;
    return start(connection, flow, Step::Writing);
  }
  // The client can still read what is in the pipe.
  if (&flow == &connection.to_client) return close(connection);
  // An empty write to a pipe is not its end.
  if (succeeded) return start(connection, flow, Step::Reading);
  shutDown(connection.socket.get());
}

void PipeRelay::start(Connection& connection, Flow& flow, Flow::Step step) {
  static_cast<OVERLAPPED&>(flow) = {};
  flow.step = step;
  const bool is_on_pipe = (&flow == &connection.to_broker) != (step == Flow::Step::Writing);
  HANDLE pipe = handleOf(connection.pipe);
  const int socket = connection.socket.get();
  bool is_done = false;
  if (step == Flow::Step::Connecting) {
    is_done = ConnectNamedPipe(pipe, &flow);
  } else if (step == Flow::Step::Reading) {
    WSABUF space{sizeof flow.buffer, flow.buffer.data()};
    DWORD flags = 0;
    is_done = is_on_pipe ? ReadFile(pipe, space.buf, space.len, nullptr, &flow)
                         : WSARecv(socket, &space, 1, nullptr, &flags, &flow, nullptr) == 0;
  } else {
    WSABUF rest{flow.size - flow.written, &flow.buffer[flow.written]};
    // Under wine, WriteFile on a socket never ends once it has had to wait.
    is_done = is_on_pipe ? WriteFile(pipe, rest.buf, rest.len, nullptr, &flow)
                         : WSASend(socket, &rest, 1, nullptr, 0, &flow, nullptr) == 0;
  }
  if (is_done || GetLastError() == ERROR_IO_PENDING) return;
  // A call that fails at once has no completion, so one is made for it.
  PostQueuedCompletionStatus(handleOf(port_), kFailedAtOnce,
                             reinterpret_cast<ULONG_PTR>(&connection), &flow);
}

// Calls that are under way then complete with an error.
void PipeRelay::close(Connection& connection) {
  if (connection.pipe) CancelIoEx(handleOf(connection.pipe), nullptr);
  if (connection.socket) CancelIoEx(handleOf(connection.socket), nullptr);
  connection.pipe = {};
  connection.socket = {};
}

}  // namespace headrace::os
