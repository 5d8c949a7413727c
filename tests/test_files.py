"""A file that a user names may be a link, a named pipe or a standard stream."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lwr_gym.files import write_atomically, write_output

DETECTORS = Path(__file__).parents[1] / "examples" / "simulated-detectors.csv"
EVALUATE = ["evaluate", "constant", "--episodes", 1, "--set", "horizon=0.3"]


@pytest.mark.parametrize(
    ("command", "outputs"),
    [
        (
            EVALUATE,
            [
                ("--csv", "a.csv", b"policy"),
                ("--per-episode", "b.csv", b"seed"),
                ("--plot", "c.svg", b"</svg>"),
            ],
        ),
        (["calibrate", DETECTORS, "--force"], [("--out", "road.toml", b"[flux]")]),
    ],
)
def test_every_output_goes_through_a_link_to_a_named_pipe(cli, command, outputs):
    if "calibrate" in command:
        pytest.importorskip("pandas")
    with ThreadPoolExecutor(len(outputs)) as pool:
        read, held = [], []
        for flag, name, _ in outputs:
            os.mkfifo(f"pipe-{name}")
            Path(name).symlink_to(f"pipe-{name}")
            held.append(os.open(name, os.O_RDWR))  # so that the reader ends, whatever happens
            read.append(pool.submit(drain, os.open(name, os.O_RDONLY)))
            command = [*command, flag, name]
        try:
            assert cli(*command).code == 0
        finally:
            for pipe in held:
                os.close(pipe)
    for (_, name, expected), content in zip(outputs, read, strict=True):
        assert expected in content.result()
        assert (Path(name).is_symlink(), Path(name).is_fifo()) == (True, True)


def drain(descriptor):
    with open(descriptor, "rb") as pipe:
        return pipe.read()


def test_links_stay_and_the_file_behind_them_is_replaced_whole(tmp_path):
    (tmp_path / "far").mkdir()
    first, second, file = tmp_path / "first", tmp_path / "far" / "second", tmp_path / "far" / "file"
    first.symlink_to("far/second")
    second.symlink_to("file")
    write_output(first, b"old")  # which does not exist yet
    with file.open("rb") as reader:
        write_output(first, b"new")
        assert (reader.read(), file.read_bytes()) == (b"old", b"new")
    assert (first.is_symlink(), second.is_symlink()) == (True, True)

    write_atomically(first, b"of a run folder")
    assert (first.is_symlink(), file.read_bytes()) == (False, b"new")


def test_what_cannot_be_written_is_named_and_left_alone(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    for path in (tmp_path / "loop", tmp_path):
        with pytest.raises(OSError, match=f"cannot write {path}"):
            write_output(path, b"")
    assert (tmp_path / "loop").is_symlink()


def test_standard_output_keeps_what_is_printed_around_it(tmp_path):
    code = "from lwr_gym.files import Path, write_output\n"
    code += "print(1), write_output(Path('stdout'), b'2\\n'), print(3)"
    (tmp_path / "stdout").symlink_to("/dev/fd/1")
    with (tmp_path / "log").open("wb") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, cwd=tmp_path, check=True)
    assert (tmp_path / "log").read_text() == "1\n2\n3\n"
