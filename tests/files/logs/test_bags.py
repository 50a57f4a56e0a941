"""Bags from the writers of the rosbags library."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import casadi_fim as cf
from tests.files.logs.run import ANGLES, DRIVEN, TIMES, TORQUES, check_run

rosbag1, rosbag2, typesys = (pytest.importorskip(f"rosbags.{name}") for name in ("rosbag1", "rosbag2", "typesys"))
pytestmark = pytest.mark.filterwarnings("error")

START = 1_700_000_000 * 10**9
COMMAND = {"inputs": "/torque", "time_zero": "first"}


def messages(types, is_ros1):
    """The joints change their order, and their stamps run twice as fast as the recorder's clock."""
    for k, (time, angle, torque) in enumerate(zip(TIMES, ANGLES, TORQUES, strict=True)):
        stamp = types["builtin_interfaces/msg/Time"](sec=100 + k, nanosec=250_000_000)
        header = types["std_msgs/msg/Header"](stamp=stamp, frame_id="", **({"seq": k} if is_ros1 else {}))
        order = slice(None, None, -1 if k == 1 else 1)
        names, positions = ["hip", "knee"][order], np.array([9.0, angle][order])
        at = START + int(time * 1e9)
        yield (
            "/joint_states",
            at,
            types["sensor_msgs/msg/JointState"](header, names, positions, np.array([angle]), np.empty(0)),
        )
        yield "/rig/state", at, types["lab/msg/Swing"](angle=angle)
        yield "/torque", at + 10**8, types["std_msgs/msg/Float64"](data=torque)


@pytest.fixture(scope="module", params=["ROS 1", "SQLITE3", "MCAP"])
def bag(request, tmp_path_factory):
    is_ros1 = request.param == "ROS 1"
    path = tmp_path_factory.mktemp("bags") / ("run.bag" if is_ros1 else "run")
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if is_ros1 else typesys.Stores.ROS2_HUMBLE)
    store.register(typesys.get_types_from_msg("float64 angle", "lab/msg/Swing"))
    if is_ros1:
        writer = rosbag1.Writer(path)
        writer.set_compression(writer.CompressionFormat.BZ2)
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[request.param])
    serialize, connections = store.serialize_ros1 if is_ros1 else store.serialize_cdr, {}
    with writer:
        for topic, time, message in messages(store.types, is_ros1):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            writer.write(connections[topic], time, serialize(message, message.__msgtype__))
    return path


def data_file(bag):
    return next(path for path in bag.iterdir() if path.suffix != ".yaml") if bag.is_dir() else bag


@pytest.mark.parametrize(
    "column",
    [
        *("/joint_states/position[knee]", "/joint_states/knee/position", "/joint_states.velocity[0]"),
        *("joint_states/velocity/0", "/rig/state/angle", "angle"),
    ],
)
def test_a_column_is_a_topic_and_a_field(bag, column):
    run = check_run(bag, DRIVEN, outputs=column, **COMMAND)
    assert_array_equal(run.times, TIMES)


def test_the_models_names_find_their_topics(bag):
    check_run(bag, DRIVEN, time_zero="first")


def test_a_bags_one_file_is_enough(bag):
    check_run(data_file(bag), DRIVEN, **COMMAND)
    with data_file(bag).open("rb") as file:
        check_run(file, DRIVEN, **COMMAND)


def test_the_clock_may_be_the_messages_own(bag):
    signal = cf.read_signal(bag, "/joint_states/position[knee]", time="header.stamp", time_zero=100)
    assert_array_equal(np.column_stack([signal.times, signal.values]).T, [[0.25, 1.25, 2.25], ANGLES])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": "/joint_states/position[toe]"}, r"found are .*'/joint_states/position\[knee\]'.*'/torque/data'"),
        ({"time": "header.stamp"}, "'/rig/state' have no 'header.stamp'"),
        ({"outputs": 1}, "a bag's columns are named"),
        ({}, "time_zero='first'"),
    ],
)
def test_refusals(bag, options, message):
    with pytest.raises(cf.FimError, match=message):
        check_run(bag, **options)


def test_a_bag_that_is_cut_short(bag):
    with pytest.raises(cf.FimError, match="cannot be read as a ROS bag"):
        check_run(io.BytesIO(data_file(bag).read_bytes()[:300]), time_zero="first")
