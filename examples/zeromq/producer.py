"""Pushes three jobs, and knows nothing of Headrace.

Usage: python examples/zeromq/producer.py [address]
"""

import sys

import zmq

address = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5557"

with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
    socket.connect(address)
    for page in range(1, 4):
        socket.send_json({"page": page})
