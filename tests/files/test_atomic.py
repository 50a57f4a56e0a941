import errno
import os

import pytest

from casadi_fim import FimError
from casadi_fim.files.atomic import open_atomically, write_atomically

posix_only = pytest.mark.skipif(os.name != "posix", reason="uses POSIX files")


def test_text_is_written_exactly_into_new_folders(tmp_path):
    path = tmp_path / "new folder" / ("n" * 250)
    write_atomically(path, "θ\n")
    assert path.read_bytes() == b"\xce\xb8\n"
    assert list(path.parent.iterdir()) == [path]


def test_an_interruption_keeps_the_old_file(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), open_atomically(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "a"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FimError, match="No space left"):
        write_atomically(path, b"new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@posix_only
def test_links_and_permissions_survive(tmp_path):
    path, link = tmp_path / "a", tmp_path / "link"
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


@posix_only
def test_only_files_are_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(FimError, match="not a file"):
            write_atomically(path, "new")


def test_a_path_must_be_a_name():
    with pytest.raises(FimError, match="path must be"):
        write_atomically(1, "new")
