"""How far a call has come: one line that changes on a terminal, and a few plain lines anywhere else."""

import re
import sys
import time
from typing import Any, Self

PATIENCE = 5.0
"""The seconds after which a call shows its progress unasked."""
_SECONDS_BETWEEN_LINES = 30.0
_WITH_TOTAL, _WITHOUT = "{desc}: {percentage:3.0f} %|{bar:20}| {elapsed}", "{desc}: {n} passes, {elapsed}"
_shown: list[Any] = []


def say(text: str) -> None:
    """On a line of its own, whatever is being shown."""
    for bar in _shown:
        bar.clear()
    print(text, file=sys.stderr, flush=True)


class Progress:
    """With `shown` None, nothing shows until the call has taken a few seconds."""

    def __init__(self, shown: bool | None, stage: str = "preparing") -> None:
        self._waiting, self._logs, self._bar = shown is None, False, None
        self._began = self._said = time.monotonic()
        self._kinds: set[str] = set()
        self._stage, self._done, self._total = "", 0, None
        if shown:
            self._open()
        if stage != "preparing":
            self.stage(stage)

    def _open(self) -> None:
        # A notebook is no terminal, but it too can write a line again.
        self._waiting, self._logs = False, not (sys.stderr.isatty() or "ipykernel" in type(sys.stderr).__module__)
        if not self._logs:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._stage or "preparing", leave=False, bar_format="{desc}", dynamic_ncols=True, miniters=1
            )
            self._bar.start_t -= time.monotonic() - self._began
            _shown.append(self._bar)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            _shown[:] = [bar for bar in _shown if bar is not self._bar]
            self._bar.close()

    def stage(self, name: str) -> None:
        """In a log, stages that differ only in their numbers are told once."""
        self._stage, is_new = name, (kind := re.sub(r"[-\d.]+", "", name)) not in self._kinds
        self._kinds.add(kind)
        self._show(at_once=is_new)

    def expect(self, total: int, done: int = 0) -> None:
        """Count afresh, towards this many."""
        self._total, self._done = total, done

    def update(self, count: int = 1) -> None:
        self._done += count
        self._show(at_once=False)

    def _show(self, at_once: bool) -> None:
        now, counts = time.monotonic(), self._total is not None and self._done <= self._total
        if self._waiting and now - self._began > PATIENCE:
            self._open()
            at_once = True
        if self._bar is not None and (at_once or now - self._said > 0.1):
            bar, self._said = self._bar, now
            bar.desc, bar.n, bar.total = self._stage or "preparing", self._done, self._total if counts else None
            bar.bar_format = _WITH_TOTAL if counts else _WITHOUT
            bar.refresh()
        elif self._logs and self._stage and (at_once or now - self._said > _SECONDS_BETWEEN_LINES):
            so_far = f": {self._done} of {self._total}" if counts and self._done else ""
            say(f"[{now - self._began:.0f} s] {self._stage}{so_far}")
            self._said = now
