from pathlib import Path

import pytest

from casadi_fim import FimError, FimWarning
from casadi_fim_rig import read_config
from casadi_fim_rig.config import Camera, Config, Limits
from casadi_fim_rig.config_file import config_text


def test_the_defaults_suit_the_papers_rig():
    assert Config().limits == Limits(speed=1, acceleration=3, travel=1)


def test_a_file_of_format_1_is_read():
    assert read_config(Path(__file__).parent / "samples" / "format1" / "config.toml").box.y == (-0.9, 0.14)


def test_what_is_written_is_read_back(tmp_path):
    config = Config(
        limits=Limits(travel=0.4), camera=Camera(position=(0.1, -1 / 3, 2), roll_degrees=-1e-7, pipeline="cpu")
    )
    (tmp_path / "rig.toml").write_text(config_text(config))
    assert read_config(tmp_path / "rig.toml") == config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_what_a_file_leaves_out_keeps_its_default(tmp_path, encoding):
    (tmp_path / "rig.toml").write_text("[limits]\r\nspeed = 2  # à ±5%\r\n", encoding=encoding)
    assert read_config(tmp_path / "rig.toml") == Config(limits=Limits(speed=2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[limits]\nsped = 1", "no setting 'sped'; it has speed"),
        ("[limit]\nspeed = 1", "not a section"),
        ("speed = 1", "not a section"),
        ("[limits]\nspeed = -1", r"\[limits\] speed must be a positive number"),
        ("[limits]\nspeed = nan", "positive number"),
        ("[limits]\ntravel = inf", "positive number"),
        ("[limits]\nspeed = true", "positive number"),
        ("[limits]\nspeed = 14", "all that a packet holds"),
        ("[limits]\nspeed = 0,5", "line 2"),
        ("[camera]\nposition = [0, 1]", "list of 3 numbers"),
        ("[camera]\npipeline = 'gpu'", 'one of "auto", "opengl"'),
        ("[box]\nx = [1, -1]", "low below high"),
        ("[tracking]\nvoxel_size = 7.5", "cluster_tolerance"),
        ("format = 2", "upgrade"),
        ("format = '1'", "no quotes"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (tmp_path / "rig.toml").write_text(text)
    with pytest.raises(FimError, match=cause):
        read_config(tmp_path / "rig.toml")


@pytest.mark.parametrize("text", ["", "# speed = 0.5", "format = 1\n[limits]"])
def test_a_file_with_no_settings_gets_a_notice(tmp_path, text):
    (tmp_path / "rig.toml").write_text(text)
    with pytest.warns(FimWarning, match="holds no settings"):
        assert read_config(tmp_path / "rig.toml") == Config()
