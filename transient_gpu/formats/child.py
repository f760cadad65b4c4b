"""Calls a function of this package in a child process, which may die or run out of memory.

`multiprocessing` would not do: it runs an unguarded script again, and a pool's worker may not
use it.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from ..support import resources
from ..support.bootstrap import command_to_serve

_PR_SET_PDEATHSIG = 1
_POLL_SECONDS = 0.02  # How often the parent looks at the child's memory.
_IDLE_BYTES = 1 << 28  # Python and Storm's libraries alone stay below this.


def call(module: str, function: str, arguments: dict[str, Any], folder: Path) -> Any:
    """Return the result of a function, whose arguments and result pass as JSON through `folder`.

    Raises
    ------
    MemoryError
        If the child takes more memory than it leaves, or cannot allocate.
    ChildProcessError
        If it ends without a result. The message says how.
    """
    request, reply, log = (folder / name for name in ("request.json", "reply.json", "log"))
    request.write_text(json.dumps([os.getpid(), module, function, arguments]))
    command = command_to_serve(__name__, folder)
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    with log.open("wb") as output:
        child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
        )
        try:
            _watch(child)
        finally:
            child.kill()
            child.wait()
    if reply.exists():
        return json.loads(reply.read_text())
    last_words = " ".join(log.read_text(errors="replace").splitlines()[-2:])
    if "MemoryError" in last_words or "bad_alloc" in last_words:
        raise MemoryError
    if child.returncode < 0:
        raise ChildProcessError(signal.Signals(-child.returncode).name)
    raise ChildProcessError(f"exit code {child.returncode}: {last_words:.300}")


def _watch(child: subprocess.Popen[bytes]) -> None:
    while child.poll() is None:
        with suppress(psutil.Error):
            used = psutil.Process(child.pid).memory_info().rss
            if used > _IDLE_BYTES and used > resources.available_memory():
                raise MemoryError
        with suppress(subprocess.TimeoutExpired):
            child.wait(_POLL_SECONDS)


def serve(folder: str) -> None:
    """Answer the request in `folder`. This is the child's side of `call`."""
    parent, module, function, arguments = json.loads(Path(folder, "request.json").read_text())
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        # The kernel ends this process with its parent, even one that is killed outright.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
        if not psutil.pid_exists(parent):
            return
    result = getattr(import_module(module), function)(**arguments)
    Path(folder, "reply.part").write_text(json.dumps(result))
    Path(folder, "reply.part").replace(Path(folder, "reply.json"))
    os._exit(0)  # Freeing a large model piece by piece would only take time.
