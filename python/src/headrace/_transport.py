"""What the link needs of a connection, with or without keys. The session's lock guards each."""

from typing import Protocol

KEY_ADVICE = "Check server_key, public_key and secret_key against the broker's security."
NOT_LISTENING = "Nothing is listening. Run `headrace serve`, or correct the hosts setting."
HUNG_UP = f"It hung up during the handshake. {KEY_ADVICE}"
CLOSED = "The connection was closed."


class Connection(Protocol):
    """No method blocks. `read` and `maintain` raise HeadraceError once it has ended."""

    # Nothing more may be sent, and the link must drop it.
    broken: bool

    def fileno(self) -> int:
        """A descriptor that becomes readable when there is input."""

    def poll_events(self, reads: bool) -> dict[int, int]:
        """What the session's thread must poll for, by descriptor."""

    def send(self, frame: bytes) -> None: ...

    def read(self) -> list[bytes] | None:
        """The frames that a bounded amount of input completes. None if there was no input."""

    def needs_read(self) -> bool:
        """Whether `read` is due although no descriptor will say so."""

    def maintain(self) -> None:
        """Does what is neither sending nor reading. The session's thread calls it on waking."""

    def close(self) -> None: ...

    def close_inherited(self) -> None:
        """In a forked child, whose copy of the stream would hide the parent's death."""


class Transport(Protocol):
    def open(self, hello: bytes) -> Connection:
        """Starts a connection, which sends `hello` once its handshake is done."""

    def close(self) -> None: ...
