"""The `tomoflow` command."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from tomoflow.cli.arguments import parser

__all__ = ["main"]

MODULES = {
    "demo": "simulating",
    "simulate": "simulating",
    "info": "reading",
    "reconstruct": "reconstructing",
    "export": "exporting",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status. Bad input ends in one line on standard error."""
    arguments = parser().parse_args(argv)
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # Torch then faults in large tensors by huge pages.
    try:
        # After parsing, so that --help does not wait for torch.
        commands = import_module(f"tomoflow.cli.{MODULES[arguments.command]}")

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            getattr(commands, arguments.command)(arguments)
    except KeyboardInterrupt:
        print(
            "tomoflow: interrupted" + "; --resume goes on from here" * (arguments.command == "reconstruct"),
            file=sys.stderr,
        )
        return 130
    except (ValueError, TypeError, OSError, ImportError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "allocate" not in str(error):
            raise
        return _fail("there is not enough memory for this scan; check its shape, or bin it")
    return 0


def _fail(message: str) -> int:
    line = "".join(letter if letter.isprintable() else "?" for letter in " ".join(message.split()))
    print(f"tomoflow: error: {line}", file=sys.stderr)
    return 1
