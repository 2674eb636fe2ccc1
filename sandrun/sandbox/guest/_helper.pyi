from collections.abc import Callable
from typing import NoReturn

def serve(
    launcher: int,
    seccomp: bytes,
    on_ready: Callable[[], bytes],
    on_end: Callable[[BaseException | None], None],
    /,
    *ignored: object,
) -> NoReturn: ...
def receive_job() -> tuple[int, int, int]: ...
def leave(status: int, /) -> NoReturn: ...
