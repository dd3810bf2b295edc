"""The one-byte messages on the Unix socket between the dispatcher and a worker.

Either side ends the exchange by closing the socket.
"""

# From the dispatcher: a client's connection, whose file descriptor comes with the byte.
CONNECTION = b"c"
# From the dispatcher: the server is about to stop, so fail the readiness probe but go on serving.
DRAIN = b"d"

# From the worker: it has started, and takes connections.
READY = b"r"
# From the worker, one for each connection and in their order: it has the descriptor, or had no room for it.
TAKEN = b"t"
REFUSED = b"x"
