"""What the program says, on which stream, and from which rank."""

import logging
import os
import sys
import time
import warnings
from contextlib import suppress
from typing import Any, TextIO

from ..support.launcher import launched_world
from .wording import with_flags


def write(text: str, stream: TextIO | None) -> None:
    """Write a line. A reader that has left, as ``head`` does, is no error."""
    if stream is None:
        return
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # Python flushes the stream again on its way out, and that must not fail too.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise


class Console(logging.Handler):
    """Shows errors, warnings and the package's logged notices on stderr, on the first rank.

    Attributes
    ----------
    quiet : bool
        Whether to leave out the notices.
    verbose : bool
        Whether to show the log of each solve, with the seconds since the command began.
    world : mpi4py communicator or None
        The ranks that share the command, once `join` has found them.
    """

    def __init__(self, quiet: bool = False, verbose: bool = False) -> None:
        super().__init__()
        self.world: Any = None
        self._set_detail(quiet, verbose)

    def _set_detail(self, quiet: bool, verbose: bool) -> None:
        self.quiet, self.verbose, self.began = quiet, verbose, time.time()
        logging.getLogger("transient_gpu").setLevel(logging.INFO if verbose else logging.NOTSET)

    def close(self) -> None:
        """Stop listening, and leave the package's logger as it was."""
        self._set_detail(self.quiet, False)
        logging.getLogger("transient_gpu").removeHandler(self)
        super().close()

    def join(self, mpi: bool | None, quiet: bool, verbose: bool) -> Any:
        """Take the flags of a command, and return the communicator that it is to use."""
        self._set_detail(quiet, verbose)
        self.world = None if mpi is False else launched_world(required=bool(mpi))
        return self.world

    def say(self, message: str) -> None:
        """Print a `message`. If stderr cannot take it, the work still goes on."""
        if self.world is None or self.world.Get_rank() == 0:
            with suppress(OSError):
                write(f"transient-gpu: {with_flags(message)}", sys.stderr)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            if self.verbose:
                self.say(f"[{record.created - self.began:7.3f} s] {record.getMessage()}")
        elif not self.quiet:
            self.say(record.getMessage())


def opened_console(quiet: bool = False, verbose: bool = False) -> Console:
    """Send this process's warnings and notices to a new console."""
    console = Console(quiet, verbose)
    warnings.showwarning = lambda message, *_, **__: console.say(f"warning: {message}")
    logging.getLogger("transient_gpu").addHandler(console)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    return console
