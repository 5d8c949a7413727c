"""One run of a sweep in a process of its own, so that its crash loses no other run."""

import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from lwr_gym.files import write_atomically
from lwr_gym.stored.run_folder import RunFolder
from lwr_gym.training.runs import complete

Files = dict[str, bytes]
_OUT_OF_MEMORY = ", perhaps for lack of memory. Train fewer runs at once."


def finish_in_subprocess(folder: Path) -> str | None:
    """Returns why the run failed, or None."""
    command = [sys.executable, "-P", "-m", __name__, str(folder)]
    single_threaded = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, env=single_threaded
    ) as process:
        assert process.stdout is not None
        lines = process.stdout.read().decode(errors="replace").strip().splitlines()
        code = process.wait()
    if code < 0:
        return f"its process was killed by signal {-code}" + _OUT_OF_MEMORY * (code == -9)
    return (lines or [f"exit code {code}"])[-1] if code else None


def finish_elsewhere(files: Files) -> tuple[Files, str | None]:
    """The task that a Dask worker runs: a run folder arrives and returns as bytes."""
    with tempfile.TemporaryDirectory() as scratch:
        unpack(files, Path(scratch))
        failure = finish_in_subprocess(Path(scratch))
        return pack(Path(scratch)), failure


def pack(folder: Path) -> Files:
    paths = (path for path in folder.rglob("[!.]*") if path.is_file())  # no lock or partial file
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def unpack(files: Files, folder: Path) -> None:
    for name, content in files.items():
        if not (folder / name).resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"the file name {name!r} leads out of {folder}")
        write_atomically(folder / name, content)


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns once the parent's end of the pipe is closed
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    complete(RunFolder(sys.argv[1]), progress=False)
