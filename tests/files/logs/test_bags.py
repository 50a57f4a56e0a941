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


@pytest.fixture(scope="module")
def shared_topics(tmp_path_factory):
    """A camera and a cart publish in turn on the same topics. Their stamps are half a second before the recorder's."""
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC)
    store.register(typesys.get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))

    def make(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    path, connections = tmp_path_factory.mktemp("bags") / "run.bag", {}
    with rosbag1.Writer(path) as writer:
        for k in range(6):
            name, value = ("/rig/cart", k / 10) if k % 2 else ("camera", 5.0)
            header = make("std_msgs/Header", k, make("builtin_interfaces/Time", k, 5 * 10**8), "world")
            turn = make("geometry_msgs/Quaternion", 0, 0, 0, 1)
            pose = make("geometry_msgs/Transform", make("geometry_msgs/Vector3", value, 0, 0), turn)
            stamped = make("geometry_msgs/TransformStamped", header, name, pose)
            joints = make("sensor_msgs/JointState", header, [name], np.array([value]), np.empty(0), np.empty(0))
            for topic, message in {
                "/tf": make("tf2_msgs/TFMessage", [stamped]),
                "/js": joints,
                "/one": stamped,
            }.items():
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                writer.write(connections[topic], (k + 1) * 10**9, store.serialize_ros1(message, kind))
    return path


@pytest.mark.parametrize(
    "column", ["/tf/transforms[{}]/transform/translation/x", "/js/position[{}]", "/one[{}]/transform/translation/x"]
)
def test_a_body_is_chosen_by_name_and_a_mixture_gets_a_notice(shared_topics, column):
    for clock, times in [("time", [2, 4, 6]), ("header.stamp", [1.5, 3.5, 5.5])]:
        cart = cf.read_signal(shared_topics, column.format("rig/cart"), time=clock, time_zero=0)
        assert_array_equal([cart.times, cart.values.ravel()], [times, [0.1, 0.3, 0.5]])
    with pytest.warns(cf.FimWarning, match="mixes the values of 'camera', '/?rig/cart'") as notices:
        cf.read_signal(shared_topics, column.format(0).replace("/one[0]", "/one"), time_zero=0)
    assert column.format("camera") in str(notices[0].message)


def test_bodies_that_come_later_are_found_and_listed(shared_topics):
    cart = cf.read_signal(shared_topics, "transforms[rig/cart]/transform/translation/x", time_zero=0)
    assert_array_equal(cart.values.ravel(), [0.1, 0.3, 0.5])
    with pytest.raises(cf.FimError, match=r"found are .*transforms\[camera\].*transforms\[rig/cart\]"):
        cf.read_signal(shared_topics, "/tf/transforms[arm]/transform/translation/x")
