"""A little memory that the processes of one server share, through a file. Not for Windows.

Each process has a seat, for as long as it holds that seat's record lock. The kernel drops the lock when the process
ends, and a fork does not inherit it. So the locks tell who is alive, which process ids cannot: a container that
restarts uses the same ones again. Closing any descriptor of the file drops them too, so a process opens it only once.
"""

import atexit
import contextlib
import fcntl
import hashlib
import mmap
import os
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

_IN_MEMORY = "/dev/shm"  # stays writable in a container whose root is read-only


def _private_folder(parent: str) -> Path:
    folder = Path(parent, f"paceline-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o077:
        raise PermissionError(f"{folder} must be a folder that only this user can open")
    return folder


def _name(address: str) -> str:
    """Processes with the same parent that listen on the same address, in the same network, are one server."""
    network = ""
    with contextlib.suppress(OSError):
        network = os.readlink("/proc/self/ns/net")  # containers may share a temporary folder
    return hashlib.sha256(ascii((os.getppid(), network, address)).encode()).hexdigest()[:24]


class SharedMemory:
    """`size` bytes, which are zero when the first process joins. Raises OSError if no folder can hold them."""

    def __init__(self, address: str, size: int, seats: int) -> None:
        self._size = size
        self._seats = seats
        self._pid = os.getpid()
        try:
            self._open(_private_folder(tempfile.gettempdir()) / _name(address))
        except OSError as first:
            try:
                self._open(_private_folder(_IN_MEMORY) / _name(address))
            except OSError:
                raise first from None
        atexit.register(self._leave)

    def _open(self, path: Path) -> None:
        self._path = path
        while True:
            with contextlib.ExitStack() as unless_joined:
                self._fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
                unless_joined.callback(os.close, self._fd)
                with self.locked():
                    if os.fstat(self._fd).st_nlink:  # or else the last process has just left, and removed it
                        self._join()
                        unless_joined.pop_all()
                        return

    def _join(self) -> None:
        # Writing finds a full disk now. A sparse file would find it later, with SIGBUS.
        if self.is_empty(0, self._seats) and os.pwrite(self._fd, bytes(self._size), 0) < self._size:
            raise OSError(f"there is no space for {self._path}")
        seat = next(filter(self._take, range(self._seats)), None)
        if seat is None:
            raise OSError(f"the limit is {self._seats:,} processes")
        self.seat = seat
        self.memory = mmap.mmap(self._fd, self._size)

    def _leave(self) -> None:
        if os.getpid() == self._pid:
            with contextlib.suppress(OSError), self.locked():
                if self.is_empty(0, self._seats):
                    self._path.unlink()

    def _take(self, seat: int, count: int = 1) -> bool:
        try:
            fcntl.lockf(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB, count, seat)
        except (BlockingIOError, PermissionError):
            return False
        return True

    def is_empty(self, seat: int, count: int = 1) -> bool:
        """Whether no other process sits there. Asking about one's own seat gives it up."""
        if empty := self._take(seat, count):
            fcntl.lockf(self._fd, fcntl.LOCK_UN, count, seat)
        return empty

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps out other processes, but not other threads."""
        fcntl.lockf(self._fd, fcntl.LOCK_EX, 1, self._seats)
        try:
            yield
        finally:
            fcntl.lockf(self._fd, fcntl.LOCK_UN, 1, self._seats)
