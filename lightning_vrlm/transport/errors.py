"""The errors that report a fault of another process."""


class PeerError(RuntimeError):
    """Another process is at fault, and this one is not.

    Attributes:
        ranks: The processes that may be at fault, if they are known.
    """

    def __init__(self, message: str, ranks: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.ranks = ranks


class PeerLostError(PeerError):
    """The connection to a process broke."""


class PeerTimeoutError(PeerError):
    """A process did not answer in time."""


class PeerFailedError(PeerError):
    """A process raised an error with this message. It is the cause of the copy that `Team.together` raises."""
