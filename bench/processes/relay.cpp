// The baseline: a libzmq ROUTER that only passes each frame to the peer that it names.
#include <iostream>
#include <zmq.hpp>

int main() {
  zmq::context_t context;
  zmq::socket_t router(context, zmq::socket_type::router);
  router.set(zmq::sockopt::sndhwm, 0);
  router.bind("tcp://127.0.0.1:0");
  std::cout << router.get(zmq::sockopt::last_endpoint) << std::endl;

  zmq::message_t sender;
  zmq::message_t receiver;
  zmq::message_t frame;
  while (router.recv(sender) && router.recv(receiver) && router.recv(frame)) {
    router.send(receiver, zmq::send_flags::sndmore);
    router.send(frame, zmq::send_flags::none);
  }
}
