"""Columns from the messages of a ROS 1 or ROS 2 bag."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from casadi_fim.files.extras import import_extra
from casadi_fim.files.table.binary.messages import field_names, field_value
from casadi_fim.files.table.names import match_names, require_columns, single_columns
from casadi_fim.files.table.problems import Unreadable, listed, parsing
from casadi_fim.files.table.request import ANY_CLOCK, Key, Request
from casadi_fim.files.table.table import Origin, Table, merged

_SIGNATURES = {b"#ROSBAG V": ".bag", b"\x89MCAP0\r\n": ".mcap", b"SQLite format 3\0": ".db3"}


def suffix_for(start: bytes) -> str | None:
    return next((suffix for signature, suffix in _SIGNATURES.items() if start.startswith(signature)), None)


def is_bag(path: Path) -> bool:
    """Such a bag is read in place, so may be of any size."""
    if path.is_dir():
        return (path / "metadata.yaml").is_file() or bool(_parts(path))
    if path.suffix not in _SIGNATURES.values() or not path.is_file():
        return False
    with path.open("rb") as file:
        return suffix_for(file.read(16)) == path.suffix


def _parts(folder: Path) -> list[Path]:
    """A recorder that was killed leaves its files without their metadata.yaml."""
    return sorted([*folder.glob("*.mcap"), *folder.glob("*.db3")])


def read_bag_content(data: bytes, origin: Origin, request: Request) -> Table:
    """The library reads only named files, and knows their kind by the suffix."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"bag{suffix_for(data)}")
        path.write_bytes(data)
        return read_bag(path, origin, request)


def read_bag(path: Path, origin: Origin, request: Request) -> Table:
    """A column is a topic and a field. The clock is the recorder's, or a field of each message."""
    if request.where or request.rate or request.date is not None or any(isinstance(k, int) for k in request.keys):
        raise Unreadable("a bag's columns are named, as in '/joint_states/position[0]', and take no rate= or where=.")
    highlevel = import_extra("rosbags.highlevel", "ros", "Reading a ROS bag")
    typesys = import_extra("rosbags.typesys", "ros", "Reading a ROS bag")
    paths = _parts(path) if path.is_dir() and not (path / "metadata.yaml").is_file() else [path]
    with parsing("a ROS bag"):
        standard_types = typesys.get_typestore(typesys.Stores.LATEST)  # Bags before ROS 2 Iron do not define theirs.
        with highlevel.AnyReader(paths, default_typestore=standard_types) as reader:
            chosen = _choose(reader, request)
            tables = [_read_topic(reader, topic, fields, origin, request) for topic, fields in chosen.items()]
    return replace(merged(tables, request.clock), is_merged=True) if len(tables) > 1 else tables[0]


def _first_message(reader: Any, topic: str) -> Any:
    """None if there is none, or if its type is not known."""
    for connection, _, data in reader.messages(reader.topics[topic].connections):
        return reader.deserialize(data, connection.msgtype) if connection.msgtype in reader.typestore.types else None
    return None


def _choose(reader: Any, request: Request) -> dict[str, dict[Key, str]]:
    """For each topic, the field that each key means."""
    topics = sorted(reader.topics, key=len, reverse=True)
    keys = [str(key) for key in request.keys if key != request.clock]
    chosen: dict[str, dict[Key, str]] = {}
    for key in keys:
        for topic in topics:
            rest = (key.lstrip("/") + "/").removeprefix(topic.lstrip("/"))
            if len(rest) <= len(key.lstrip("/")) and rest[:1] in "/.[":
                message = _first_message(reader, topic)
                if message is None:
                    kind = reader.topics[topic].msgtype
                    raise Unreadable(f"topic {topic!r} has no messages, or the bag does not define their type, {kind}.")
                if field_value(message, rest) is not None:
                    chosen.setdefault(topic, {})[key] = rest
                    break
    if loose := [key for key in keys if not any(key in fields for fields in chosen.values())]:
        known = [(topic, field) for topic in sorted(topics) for field in field_names(_first_message(reader, topic))]
        names = [f"/{topic.lstrip('/')}/{field}" for topic, field in known]
        found = match_names(loose, names)
        require_columns(Request(tuple(key for key in loose if key in request.names)), names, found, None)
        for name, index in single_columns(names, found, None).items():
            chosen.setdefault(known[index][0], {})[name] = known[index][1]
    return chosen


def _read_topic(reader: Any, topic: str, fields: dict[Key, str], origin: Origin, request: Request) -> Table:
    clock = request.clock or ANY_CLOCK
    own_clock = "" if clock == ANY_CLOCK else str(clock).removeprefix(topic)
    if own_clock and field_value(first := _first_message(reader, topic), own_clock) is None:
        raise Unreadable(
            f"the messages of {topic!r} have no {clock!r}, only {listed(list(field_names(first)))}. Leave time= out "
            "to use the times at which they were recorded."
        )
    rows = []
    for connection, nanoseconds, data in reader.messages(reader.topics[topic].connections):
        message = reader.deserialize(data, connection.msgtype)
        time = field_value(message, own_clock) if own_clock else nanoseconds / 10**9
        rows.append([time, *(field_value(message, field) for field in fields.values())])
    values = np.array(rows, dtype=float)  # None, for a joint that a message leaves out, becomes NaN.
    values[np.isinf(values)] = np.nan  # ROS's mark for a reading out of range.
    columns = dict(zip([clock, *fields], values.T, strict=True))
    table = Table(origin, columns, dict.fromkeys(columns, ""), np.arange(len(rows)) + 1, has_time_stamps=True)
    return table.take(~np.isnan(values[:, 1:]).all(axis=1))
