"""Say so, where progress is shown, while a compilation takes long."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

PATIENCE = 2.0  # seconds
MESSAGE = "gfe_geom is compiling. The code is kept on disk, so the next run starts sooner."

# For each open progress bar, by its id, whether it is shown.
bars: dict[int, bool] = {}
muted = False  # on all ranks but the first


def is_watched() -> bool:
    """Whether progress is shown by default: in a terminal or notebook."""
    present = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return present and not muted and not os.environ.get("TQDM_DISABLE")


class _Spell:
    """Compilations with only short pauses between them, which a user takes for one."""

    lock = threading.Lock()
    running = 0
    start = end = -1e9
    told = False
    timer: threading.Timer

    @classmethod
    def tell(cls) -> None:
        shown = list(bars.values())
        if not cls.told and (any(shown) if shown else is_watched()):
            cls.told = True
            tqdm.write(MESSAGE, file=sys.stderr)


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a compilation. Such blocks may nest, and overlap in threads."""
    with _Spell.lock:
        if not _Spell.running:
            now = time.monotonic()
            if now - _Spell.end > PATIENCE / 8:
                _Spell.start, _Spell.told = now, False
            _Spell.timer = threading.Timer(_Spell.start + PATIENCE - now, _Spell.tell)
            _Spell.timer.daemon = True
            _Spell.timer.start()
        _Spell.running += 1
    try:
        yield
    finally:
        with _Spell.lock:
            _Spell.running -= 1
            if not _Spell.running:
                _Spell.timer.cancel()
                _Spell.end = time.monotonic()
