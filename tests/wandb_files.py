"""Reads back what the W&B client wrote in offline mode."""

import json
import struct
from collections import defaultdict
from types import SimpleNamespace

from wandb.proto.wandb_internal_pb2 import Record

# The file is a LevelDB log: a record may come in fragments, and no fragment crosses a block.
BLOCK_BYTES = 32768
HEADER_BYTES = 7  # of the file, and of each fragment
FULL_RECORD = 1
LAST_FRAGMENT = 4


def read_records(path):
    """Yield the complete records of a .wandb file."""
    content = path.read_bytes()
    offset = HEADER_BYTES
    payload = b""
    while offset + HEADER_BYTES <= len(content):
        bytes_to_block_end = BLOCK_BYTES - offset % BLOCK_BYTES
        if bytes_to_block_end < HEADER_BYTES:
            offset += bytes_to_block_end
            continue
        _checksum, size, fragment_type = struct.unpack_from("<IHB", content, offset)
        offset += HEADER_BYTES
        payload += content[offset : offset + size]
        offset += size
        if fragment_type in (FULL_RECORD, LAST_FRAGMENT) and offset <= len(content):
            yield Record.FromString(payload)
            payload = b""


def as_dict(items):
    return {".".join(item.nested_key) or item.key: json.loads(item.value_json) for item in items}


def read_run(path):
    records = defaultdict(list)
    for record in read_records(path):
        record_type = record.WhichOneof("record_type")
        records[record_type].append(getattr(record, record_type))
    return SimpleNamespace(
        run=records["run"][0],
        config=as_dict(records["run"][0].config.update),
        history=[as_dict(row.item) for row in records["history"]],
        axes={metric.glob_name: metric.step_metric for metric in records["metric"]},
        artifacts=records["artifact"],
        exit_codes=[record.exit_code for record in records["exit"]],
        files=path.parent / "files",
    )


def read_runs(out):
    """Return what each offline run in an output folder logged, the earliest first."""
    return [read_run(path) for path in sorted(out.glob("wandb/offline-run-*/*.wandb"))]
