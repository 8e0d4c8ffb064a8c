"""Keep our dependencies from logging, without touching the user's own logging."""

import importlib
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def import_geomstats() -> None:
    """Import geomstats and undo what it does to the root logger: a handler and level INFO."""
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    try:
        importlib.import_module("geomstats")
    finally:
        root.setLevel(level)
        root.handlers[:] = handlers


@contextmanager
def quiet_skfem() -> Iterator[None]:
    """Drop what scikit-fem logs from this thread while we call it."""
    thread = threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("skfem")]
    for name in names:
        logging.getLogger(name).addFilter(from_elsewhere)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(from_elsewhere)
