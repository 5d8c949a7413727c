"""A simulation in a process of its own, which does not outlive its owner."""

import json
import os
import signal
import socket
import subprocess
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_SCRIPT = Path(__file__).with_name("simulation.py")
_PATIENCE = 5.0  # seconds, for a process to end by itself
# Seconds to wait for an answer: in any case, for each process, since they may share a core, and
# for each move of a car in it. The last two are several times what it takes.
_WAIT, _WAIT_EACH, _WAIT_PER_MOVE = 30.0, 3.0, 1e-4
_REMEDY = "The env can go on, in a new one."
_POSIX = os.name == "posix"


class Process:
    """Requests and answers are apart, so that several simulations can run at once.

    They pass through a socket, where nothing that the process prints can get among them. The
    process ends when that closes, and so even when its owner is killed.
    """

    def __init__(self, road: dict[str, Any]) -> None:
        self._socket, theirs = socket.socketpair()
        self._wait_each = _WAIT_EACH + _WAIT_PER_MOVE * road["moves"]
        with theirs:
            theirs.set_inheritable(not _POSIX)  # Windows has no pass_fds
            self._child = subprocess.Popen(
                [sys.executable, "-P", str(_SCRIPT), str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=2,  # the owner's standard output may be its JSON
                close_fds=_POSIX,
                pass_fds=[theirs.fileno()] * _POSIX,
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the owner, who may well go on
            )
        self._end = weakref.finalize(self, _end, self._child, self._socket)
        _processes.add(self)
        self.send(road)

    @property
    def usable(self) -> bool:
        return self._end.alive

    def send(self, message: Any) -> None:
        with self._in_time():
            self._socket.sendall(json.dumps(message).encode() + b"\n")

    def receive(self) -> Any:
        line = bytearray()
        with self._in_time():
            while not line.endswith(b"\n") and (more := self._socket.recv(2**16)):
                line += more
        if not line.endswith(b"\n"):
            self.close()
            code = self._child.returncode
            how = f"was killed by signal {-code}" if code < 0 else "failed, and has printed why"
            raise ChildProcessError(f"SUMO's process {how}. {_REMEDY}")
        return json.loads(line)

    @contextmanager
    def _in_time(self) -> Iterator[None]:
        seconds = _WAIT + self._wait_each * len(_processes)
        self._socket.settimeout(seconds)
        try:
            with suppress(ConnectionError):  # `receive` says why
                yield
        except TimeoutError:
            _kill(self._child)
            self.close()
            raise TimeoutError(
                f"SUMO's process has not answered for {seconds:.0f} s, and was ended. It was "
                f"frozen, or this machine is overloaded. {_REMEDY}"
            ) from None

    def close(self) -> None:
        _processes.discard(self)
        self._end()

    def _disown(self) -> None:
        """A forked child must neither use its parent's simulation nor keep it alive."""
        if self._end.detach():
            self._child.returncode = 0  # it is no child of this process, so none to wait for
            self._socket.close()


def _end(child: "subprocess.Popen[bytes]", channel: socket.socket) -> None:
    channel.close()
    try:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_PATIENCE)
    finally:
        _kill(child)


def _kill(child: "subprocess.Popen[bytes]") -> None:
    if _POSIX and child.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)  # with netconvert, if that is running
    child.kill()
    child.wait()


def _disown_all() -> None:
    while _processes:
        _processes.pop()._disown()


_processes: "weakref.WeakSet[Process]" = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
