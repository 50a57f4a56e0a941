"""Columns from the messages of a ROS 1 or ROS 2 bag."""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from casadi_fim.files.extras import import_extra
from casadi_fim.files.table.binary.messages import bodies, field_at, field_names
from casadi_fim.files.table.names import match_names, require_columns, single_columns
from casadi_fim.files.table.problems import Unreadable, listed, notify, parsing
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
            tables = [
                _read_topic(reader, topic, fields, own_clock, origin, request.clock or ANY_CLOCK)
                for topic, all_fields in chosen.items()
                for own_clock, fields in _by_clock(reader, topic, all_fields, request.clock or ANY_CLOCK).items()
            ]
    return replace(merged(tables, request.clock), is_merged=True) if len(tables) > 1 else tables[0]


def _messages(reader: Any, topic: str) -> Iterator[tuple[int, Any]]:
    """Those of a known type, each after the nanosecond at which it was recorded."""
    if reader.topics[topic].msgtype in reader.typestore.types:
        for connection, nanoseconds, data in reader.messages(reader.topics[topic].connections):
            yield nanoseconds, reader.deserialize(data, connection.msgtype)


def _has_field(reader: Any, topic: str, field: str) -> bool:
    return any(field_at(message, field) for _, message in _messages(reader, topic))


def _known_fields(reader: Any, topic: str) -> list[str]:
    """The first message shows them all, unless each message lists only some of the joints or frames."""
    fields: dict[str, None] = {}
    seen = set()
    for _, message in _messages(reader, topic):
        if (named := bodies(message)) not in seen:
            seen.add(named)
            fields |= dict.fromkeys(field_names(message))
        if named is None:
            break
    return list(fields)


def _choose(reader: Any, request: Request) -> dict[str, dict[Key, str]]:
    """For each topic, the field that each key means."""
    topics = sorted(reader.topics, key=len, reverse=True)
    keys = [str(key) for key in request.keys if key != request.clock]
    chosen: dict[str, dict[Key, str]] = {}
    for key in keys:
        for topic in topics:
            rest = (key.lstrip("/") + "/").removeprefix(topic.lstrip("/"))
            if len(rest) <= len(key.lstrip("/")) and rest[:1] in "/.[":
                if next(_messages(reader, topic), None) is None:
                    kind = reader.topics[topic].msgtype
                    raise Unreadable(f"topic {topic!r} has no messages, or the bag does not define their type, {kind}.")
                if _has_field(reader, topic, rest):
                    chosen.setdefault(topic, {})[key] = rest
                    break
    if loose := [key for key in keys if not any(key in fields for fields in chosen.values())]:
        known = [(topic, field) for topic in sorted(topics) for field in _known_fields(reader, topic)]
        names = [f"/{topic.lstrip('/')}/{field}" for topic, field in known]
        found = match_names(loose, names)
        require_columns(Request(tuple(key for key in loose if key in request.names)), names, found, None)
        for name, index in single_columns(names, found, None).items():
            chosen.setdefault(known[index][0], {})[name] = known[index][1]
    return chosen


def _by_clock(reader: Any, topic: str, fields: dict[Key, str], clock: Key) -> dict[str, dict[Key, str]]:
    """The fields, under the one that times them. In a message such as /tf's, each entry has a stamp of its own."""
    if clock == ANY_CLOCK:
        return {"": fields}
    stamp, groups = str(clock).removeprefix(topic), dict[str, dict[Key, str]]()
    for key, field in fields.items():
        candidates = (stamp, f"{field[: field.find(']') + 1]}/{stamp}")
        holder = next(message for _, message in _messages(reader, topic) if field_at(message, field))
        if (own := next((path for path in candidates if field_at(holder, path)), None)) is None:
            raise Unreadable(
                f"the messages of {topic!r} have no {clock!r}, only {listed(list(field_names(holder)))}. Leave time= "
                "out to use the times at which they were recorded."
            )
        groups.setdefault(own, {})[key] = field
    return groups


def _read_topic(reader: Any, topic: str, fields: dict[Key, str], own_clock: str, origin: Origin, clock: Key) -> Table:
    rows, subjects = [], {key: dict[str, None]() for key in fields}
    for nanoseconds, message in _messages(reader, topic):
        stamp = field_at(message, own_clock) if own_clock else None
        rows.append([stamp.value if stamp else np.nan if own_clock else nanoseconds / 10**9])
        for key, path in fields.items():
            found = field_at(message, path)
            rows[-1].append(found.value if found else np.nan)
            if found and found.subject:
                subjects[key][found.subject] = None
    for key, names in subjects.items():
        if len(names) > 1:
            notify(origin.at(None, _mixture(key, topic, fields[key], list(names))))
    values = np.array(rows)
    values[np.isinf(values)] = np.nan  # ROS's mark for a reading out of range.
    columns = dict(zip([clock, *fields], values.T, strict=True))
    table = Table(origin, columns, dict.fromkeys(columns, ""), np.arange(len(rows)) + 1, has_time_stamps=True)
    return table.take(~np.isnan(values[:, 1:]).all(axis=1))


def _mixture(key: Key, topic: str, field: str, subjects: list[str]) -> str:
    path, positions = re.subn(r"\[\d+\]|/\d+(?=/|$)", lambda _: f"[{subjects[0]}]", f"/{field.strip('/.')}", count=1)
    example = f"{topic}{path}" if positions else f"{topic}[{subjects[0]}]{path}"
    return f"{key!r} mixes the values of {listed(subjects)}. Choose one by name, as in {example!r}."
