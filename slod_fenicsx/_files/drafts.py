"""Files that replace the old ones only when all of them are whole."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from .._support.parallel import shared_errors


class Drafts:
    """One rank's hidden files, each beside the target that it will replace."""

    def __init__(self) -> None:
        self._targets: dict[Path, Path] = {}

    def reserve(self, target: Path) -> Path:
        """Return a name for the draft of a file, and make its folder."""
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.is_dir():
            raise IsADirectoryError(f"{target.name} is a folder")
        if target.exists() and not target.is_file():
            raise OSError(f"{target.name} is no regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(f"{target.name} is read-only")
        # The target's name may be as long as a name can be.
        draft = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:12]}.tmp")
        self._targets[draft] = target
        return draft

    def write(self, target: Path, parts: Iterable[bytes]) -> None:
        """Write the draft of a file, through to the disk."""
        with self.reserve(target).open("xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())

    def publish(self) -> None:
        """Rename the drafts, in the order in which they were begun."""
        for draft, target in self._targets.items():
            with suppress(OSError):
                shutil.copymode(target, draft)
            os.replace(draft, target)
        self._targets.clear()

    def discard(self) -> None:
        """Remove what has not been published."""
        for draft in self._targets:
            with suppress(OSError):
                draft.unlink()


@contextmanager
def drafting(comm: MPI.Comm, path: Path) -> Iterator[Drafts]:
    """Publish the block's drafts if it succeeds, the first rank's last. Collective.

    The block must raise on all ranks or on none, as it does inside `writing`.
    """
    drafts = Drafts()
    try:
        yield drafts
        for is_my_turn in comm.rank > 0, comm.rank == 0:
            with writing(comm, path):
                if is_my_turn:
                    drafts.publish()
    except Exception:
        drafts.discard()
        # No rank may return while another's draft is still there.
        comm.barrier()
        raise
    finally:
        drafts.discard()


@contextmanager
def writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Raise the block's errors on every rank, with the user's path. It must not communicate."""
    with shared_errors(comm):
        try:
            yield
        except OSError as error:
            message = f"cannot write to path {str(path)!r}: {error.strerror or error}"
            arguments = (error.errno, message) if error.errno else (message,)
            raise type(error)(*arguments) from error
