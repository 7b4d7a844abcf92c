"""A run's output folder: one run at a time, and nothing in it overwritten unasked."""

from __future__ import annotations

import errno
import fcntl
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from decomp.errors import InputError
from decomp.formats import checkpoints
from decomp.formats.results import DECISIONS, NODES, RESULT

REQUEST = "request.json"  # what was asked for, so that `decomp resume` can ask again
POLICY = "policy.npz"
REPORT = "report.html"
_OURS = (RESULT, DECISIONS, NODES, POLICY, REPORT, checkpoints.FOLDER)


@contextmanager
def claimed(out: Path, overwrite: bool = False, resume: bool = False) -> Iterator[None]:
    """Hold the folder. The lock is the kernel's, so it ends with the process, however that ends."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / ".lock").open("w")
    except OSError as error:
        raise InputError(f"--out {out}: cannot write there: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"--out {out}: another run is using this folder") from None
            # Any other error is a file system without locks, as some parallel ones are.
        present = [out / name for name in _OURS if (out / name).exists()]
        if present and not resume and not overwrite:
            raise InputError(
                f"--out {out} already holds {present[0].name}. Choose another folder, pass "
                f"--overwrite, or continue that run with `decomp resume`."
            )
        yield


def clear(out: Path) -> None:
    """Remove an earlier run's files, and no others."""
    for path in (out / name for name in _OURS):
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
