"""The `tomoflow` command."""

import os
import sys
import warnings
from collections.abc import Sequence

from tomoflow.cli.arguments import parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status. Bad input ends in one line on standard error."""
    arguments = parser().parse_args(argv)
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # Torch then faults in large tensors by huge pages.
    try:
        from tomoflow.cli import commands  # After parsing, so that --help does not wait for torch.

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        print("tomoflow: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "allocate" not in str(error):
            raise
        return _fail("there is not enough memory for this scan; check its shape, or bin it")
    return 0


def _fail(message: str) -> int:
    print(f"tomoflow: error: {' '.join(message.split())}", file=sys.stderr)
    return 1
