"""Shows a build: a bar on a terminal, and the installer's lines anywhere else."""

from typing import Self

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from sandrun.config import MB
from sandrun.environments.cache import Image
from sandrun.environments.progress import Progress


class BuildDisplay:
    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False)
        self._bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(bar_width=24),
            bars.DownloadColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn(
                "{task.fields[line]}", markup=False, table_column=Column(no_wrap=True, ratio=1)
            ),
            console=self._console,
            auto_refresh=False,  # a thread wouldn't give up root along with the process
            transient=True,
            expand=True,
            redirect_stdout=False,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("", total=None, line="", visible=False)
        self._shown = ""

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.live.stop()

    def report(self, name: str, news: Progress | Image | None) -> None:
        if isinstance(news, Progress):
            return self._show(name, news)
        self._bar.reset(self._task, visible=False)
        size = "needs no building" if news is None else f"is built, and takes {news.size // MB} MB"
        return print(f"{name} {size}", flush=True)

    def _show(self, name: str, progress: Progress) -> None:
        line = progress.output.strip().rpartition("\n")[2].strip()
        if self._bar.disable and line != self._shown:
            self._console.print(f"{name}: {line}", soft_wrap=True)
        self._shown = line
        self._bar.update(
            self._task,
            description=name,
            completed=progress.downloaded_bytes,
            # One byte is held back, so that the bar's clock goes on through the unpacking.
            total=progress.expected_bytes + 1,
            line=line,
            visible=True,
            refresh=True,
        )
