"""The ``torch-sdarl`` program. Heavy modules load only once the arguments are known to be sound."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import parse
from .messages import Messages

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the program and return its exit status: 0, 2 for bad input, 130 or 141 for a signal."""
    messages = Messages()
    # A name that the terminal cannot show must not cost the user the result.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_: messages.add("warning", str(message))
            arguments = parse(sys.argv[1:] if argv is None else argv)
            import_module(f".{arguments.command}", __name__).run(arguments, messages)
        messages.flush()
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes the stream again as it exits, and would report the closed pipe then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("torch-sdarl: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, ImportError, MemoryError) as error:
        messages.fail(error)
        return 2
    except RuntimeError as error:
        if not any(sign in str(error) for sign in ("out of memory", "can't allocate memory")):
            raise
        messages.fail(MemoryError(error))
        return 2
    return 0
