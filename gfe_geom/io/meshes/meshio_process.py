"""A script that runs one of meshio's readers, and pickles the mesh or the cause of its failure.

The readers print, exit, take memory on trust, and loop for ever on some truncated files. In a
process of their own, none of that reaches the user's. To start fast, it avoids gfe_geom.
"""

import contextlib
import os
import pickle
import sys
import threading
import time


def main(path: str, name: str, memory: str, seconds: str) -> None:
    """Read `path` in the format `name`, within so many bytes and processor seconds."""
    import meshio

    output, sys.stdout = sys.stdout.buffer, sys.stderr
    deadline = time.process_time() + float(seconds)

    def answer(result: object) -> None:
        pickle.dump(result, output)
        output.flush()
        os._exit(0)

    def watch() -> None:
        while time.process_time() < deadline:
            time.sleep(0.1)
        answer(f"meshio's {name} reader does not come to an end, so it is probably truncated")

    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(ImportError, ValueError, OverflowError):  # not every system has limits
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (int(memory), int(memory)))
    try:
        result = getattr(meshio, name).read(path)
    except ImportError as error:
        result = f"meshio needs the package {error.name} for the {name} format; install it"
    except MemoryError:
        result = "it claims more memory than is allowed; raise max_bytes if it really is that large"
    except (Exception, SystemExit) as error:
        detail = str(error)[:120] or "no reason given"
        if isinstance(error, LookupError):
            detail = (
                f"{detail} is missing or unknown" if isinstance(error, KeyError) else "cut short"
            )
        result = (
            f"meshio's {name} reader fails on it ({detail}); check that it is complete, or save it "
            "in another format"
        )
    deadline = float("inf")
    answer(result)


if __name__ == "__main__":
    main(*sys.argv[1:])
