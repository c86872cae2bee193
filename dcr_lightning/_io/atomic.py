"""Replacing a file all at once."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with its suffix, that becomes `path` on success.

    Missing folders are made. After a failure, whatever was at `path` is still there.
    """
    target = Path(path).resolve()  # Write through a symbolic link, not over it.
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file; give the name of a file to write")
    temporary = target.with_name(f".{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        ours = map(str, [temporary, *temporary.parents])
        if error.errno is None or not (error.errno in _NO_ROOM or str(error.filename) in ours):
            raise
        cause = errno.ENOTDIR if error.errno == errno.EEXIST else error.errno
        raise type(error)(f"{path} cannot be written: {os.strerror(cause)}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()
