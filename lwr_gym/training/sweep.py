"""Many runs, on local processes or on a Dask cluster."""

import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NamedTuple

from lwr_gym import checks
from lwr_gym.evaluation.playing.workers import cores
from lwr_gym.extras import require
from lwr_gym.policies.memory import stored_network
from lwr_gym.stored.released import unlike
from lwr_gym.stored.run_folder import CHECKPOINT, RESULT, Run, RunFolder
from lwr_gym.training import worker
from lwr_gym.training.request import short_name
from lwr_gym.training.runs import exclusive, own_code

_WATCH_SECONDS = 5.0


class Outcome(NamedTuple):
    folder: Path
    status: str  # "trained", "skipped" or "failed"
    error: str | None = None


def sweep(
    runs: Sequence[Run], out: Path, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Outcome]:
    """Finish each run in its own folder under `out`, yielding outcomes as they come."""
    workers = checks.integer("workers", cores() if workers is None else workers, 1)
    if scheduler is not None:
        require("cluster")
    folders: dict[Path, Run] = {}
    for run in runs:
        for key, own in own_code(run).items():
            raise ValueError(
                f"sweep cannot take {key}={own}: its workers know only the run "
                "folder, from which nothing is imported. Call train for each run."
            )
        if folders.setdefault(out / short_name(run), run) != run:
            raise ValueError(
                f"two different runs would share the folder {short_name(run)}. Rename a scenario "
                "file."
            )

    pending = []
    for path, run in folders.items():
        try:
            finished = _claim(RunFolder(path), run)
        except (OSError, ValueError) as error:
            yield Outcome(path, "failed", str(error))
            continue
        if finished:
            yield Outcome(path, "skipped")
        else:
            pending.append(path)
    if pending:
        ended = _locally(pending, workers) if scheduler is None else _on_dask(pending, scheduler)
        for path, failure in ended:
            yield Outcome(path, "failed" if failure else "trained", failure)


def _claim(folder: RunFolder, run: Run) -> bool:
    """Make the folder hold this run. Returns whether it is finished already."""
    if folder.vacant:
        folder.create(run)
    elif differences := unlike(folder.read_run(), run):
        raise ValueError(
            f"{folder.path} holds a run that differs in {', '.join(differences)}. Choose another "
            "--out."
        )
    if folder.has(RESULT):
        if folder.read_json(RESULT).get("stopped"):
            raise ValueError(
                f"{folder.path} holds a run that a callback stopped early. Move it, or choose "
                "another --out."
            )
        folder.read_policy(stored_network, run.scenario)
    return folder.has(RESULT)


def _locally(folders: list[Path], workers: int) -> Iterator[tuple[Path, str | None]]:
    # A ThreadPool's threads are daemons, so an interrupted sweep exits at once.
    with ThreadPool(min(workers, len(folders))) as pool:
        yield from pool.imap_unordered(lambda f: (f, worker.finish_in_subprocess(f)), folders)


def _on_dask(folders: list[Path], scheduler: str) -> Iterator[tuple[Path, str | None]]:
    from distributed import Client, as_completed

    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"cannot reach a Dask scheduler at {scheduler}: {error}. Check --scheduler."
        ) from None
    with client, _watching_workers(client, scheduler):
        futures = {}
        for path in folders:
            try:
                futures[client.submit(worker.finish_elsewhere, worker.pack(path), pure=False)] = (
                    path
                )
            except Exception as error:
                yield path, _why_lost(error, client, scheduler)
        for future in as_completed(futures, loop=client.loop):
            path = futures[future]
            try:
                files, failure = future.result()
                with exclusive(RunFolder(path)):
                    failure = _receive(RunFolder(path), files, failure)
            except Exception as error:  # a worker can raise anything
                failure = _why_lost(error, client, scheduler)
            yield path, failure


def _why_lost(error: Exception, client: Any, scheduler: str) -> str:
    from distributed import KilledWorker

    again = "Then run the same command again."
    if isinstance(error, CancelledError) or client.status != "running":
        return (
            f"the Dask scheduler at {scheduler} was lost or restarted, or cancelled this run. "
            f"Check that it is up. {again}"
        )
    if isinstance(error, KilledWorker):
        return (
            "each Dask worker that took this run died, perhaps for lack of memory. Look at the "
            f"workers' logs. {again}"
        )
    return f"{type(error).__name__}: {error}"


def _receive(folder: RunFolder, files: worker.Files, failure: str | None) -> str | None:
    if folder.has(RESULT):  # finished here meanwhile, and a finished run is never overwritten
        return None
    # The result marks a run as finished, so it is written last.
    worker.unpack(dict(sorted(files.items(), key=lambda f: f[0] == RESULT)), folder.path)
    if RESULT in files:
        (folder.path / CHECKPOINT).unlink(missing_ok=True)
    return failure


@contextmanager
def _watching_workers(client: Any, scheduler: str) -> Iterator[None]:
    """Say so whenever the cluster is left without workers, because its runs then wait for ever."""
    done = threading.Event()

    def watch() -> None:
        had_workers = True
        while True:
            try:
                has_workers = bool(client.nthreads())
            except Exception:  # a lost scheduler fails the runs, which says more
                return
            if had_workers and not has_workers:
                print(
                    f"The cluster has no workers, so the runs wait. Start one:\n"
                    f"  dask worker {scheduler}",
                    file=sys.stderr,
                )
            had_workers = has_workers
            if done.wait(_WATCH_SECONDS):
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()
