"""TensorBoard logs, one whole file per round.

TensorBoard's own writer appends from a thread, which a full disk ends with a traceback and half a
record.
"""

import io
import time
from collections.abc import Mapping
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from lwr_gym.files import write_atomically


def write_scalars(folder: Path, step: int, scalars: Mapping[str, float]) -> None:
    values = [{"tag": tag, "simple_value": float(value)} for tag, value in scalars.items()]
    buffer = io.BytesIO()
    for content in ({"file_version": "brain.Event:2"}, {"summary": {"value": values}}):
        event = Event(wall_time=time.time(), step=step, **content)
        RecordWriter(buffer).write(event.SerializeToString())
    # TensorBoard reads the files in the order of their names.
    write_atomically(folder / f"events.out.tfevents.{step:012d}", buffer.getvalue())
