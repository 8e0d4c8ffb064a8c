"""An exception on its way to the other ranks."""

import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

from gfe_geom.exceptions import REJECTED


def _name(kind: type) -> tuple[str, str]:
    return kind.__module__, kind.__qualname__


def _descendants(kind: type[BaseException]) -> Iterator[type[BaseException]]:
    yield kind
    for child in kind.__subclasses__():
        yield from _descendants(child)


def _sendable(thing: Any) -> bool:
    try:
        pickle.loads(pickle.dumps(thing))
    except Exception:
        return False
    return True


class Failure(NamedTuple):
    """The least of these is raised: a fault before a rejected step, and then the first cell.

    Pickle would call the constructor of an exception, and fails on a class within a function.
    """

    is_rejection: bool
    cell: int
    rank: int
    classes: list[tuple[str, str]]
    arguments: tuple[Any, ...]
    attributes: dict[str, Any]

    @classmethod
    def of(cls, error: BaseException, rank: int) -> "Failure":
        rejected, arguments = isinstance(error, REJECTED), error.args
        if isinstance(error, OSError):  # its file is not among its `args`
            arguments = error.__reduce__()[1]  # type: ignore[assignment]
        return cls(
            rejected,
            (getattr(error, "cell", 0) or 0) if rejected else 0,
            rank,
            [_name(kind) for kind in type(error).__mro__],
            arguments if _sendable(arguments) else (str(error),),
            {name: value for name, value in vars(error).items() if _sendable(value)},
        )

    def rebuilt(self) -> BaseException:
        """An exception of the same class, or of its nearest base that this rank knows."""
        known = {_name(kind): kind for kind in _descendants(BaseException)}
        kind = next(known[name] for name in self.classes if name in known)
        try:
            error = kind.__new__(kind, *self.arguments)
            error.args = error.args or self.arguments
        except Exception:
            error = RuntimeError(*self.arguments)
        vars(error).update(self.attributes)
        error.add_note(f"It was raised on rank {self.rank}.")
        return error
