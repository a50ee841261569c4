"""The error for everything that Channels has no exception of its own for."""

__all__ = ["HeadraceError"]


class HeadraceError(Exception):
    """`code` is one of the Node client's, such as `TIMEOUT` or `OUTCOME_UNKNOWN`."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"
