"""Writes that either replace a file whole or leave it alone."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import ModelError
from . import checks


def checked_output(path: str | os.PathLike[str], suffixes: Iterable[str]) -> Path:
    """Refuse a `path` that cannot be written, or that has none of the `suffixes`."""
    path = Path(path)
    checks.one_of(f"the suffix of {path}", path.suffix.lower(), suffixes)
    try:
        if path.exists() and not path.is_file():
            raise ModelError(f"{path} is not a plain file; give the name of a file to write")
        if _is_read_only(path):
            raise ModelError(f"{path} is read-only; make it writable, or write to another file")
        _scratch(path).unlink(missing_ok=True)  # Another rank may have tidied it away.
    except OSError as error:
        raise ModelError(
            f"cannot write {path} ({error.strerror}); give a path in a folder that exists and "
            "that you may write to"
        ) from None
    return path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a file to write, which takes the place of `path` once it is safely on disk."""
    scratch = _scratch(path)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if _is_read_only(path):
            raise PermissionError(errno.EACCES, "The file is read-only", str(path))
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path.resolve())
    finally:
        scratch.unlink(missing_ok=True)


def _is_read_only(path: Path) -> bool:
    """Go by the mode too, since it stops neither a rename nor the superuser."""
    return path.exists() and not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK))


def _scratch(path: Path) -> Path:
    target = path.resolve()
    # The name is cut so that, with its additions, it stays within a file system's limit.
    scratch = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    scratch.touch(exist_ok=False)
    return scratch
