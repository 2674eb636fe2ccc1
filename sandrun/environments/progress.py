"""What callers are told of a build, while it runs and afterwards."""

from msgspec import Struct

OUTPUT_CHARACTERS = 32_000


class Progress(Struct):
    output: str = ""
    """The end of what the installer has printed."""

    downloaded_bytes: int = 0
    expected_bytes: int = 0
    """The sizes of the files that it has asked for so far."""

    cpu_seconds: float = 0

    def then(self, later: "Progress") -> "Progress":
        """Two builds as one."""
        return Progress(
            (self.output + later.output)[-OUTPUT_CHARACTERS:],
            self.downloaded_bytes + later.downloaded_bytes,
            self.expected_bytes + later.expected_bytes,
            round(self.cpu_seconds + later.cpu_seconds, 6),
        )
