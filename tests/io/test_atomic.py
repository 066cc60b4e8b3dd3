"""A file that is reported as saved is on the disk, under its name."""

import errno
import fcntl
import os
import stat
import sys

import pytest

import cgkn
from cgkn.io.writing.atomic import write_text


def test_the_file_is_synced_before_it_moves_and_its_new_folders_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "new/deeper/file", []
    monkeypatch.setattr(
        os, "fsync", lambda one: synced.append((os.fstat(one).st_ino, path.exists()))
    )
    write_text(path, "text")
    folders = [(folder.stat().st_ino, True) for folder in path.parents[:3]]
    assert synced == [(path.stat().st_ino, False), *folders]


def test_a_folder_that_cannot_be_synced_is_no_fault_but_a_failing_disk_is(tmp_path, monkeypatch):
    codes = [errno.EIO, errno.EINVAL]

    def fail_for_folders(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(codes.pop(), "refused")

    monkeypatch.setattr(os, "fsync", fail_for_folders)
    write_text(tmp_path / "file", "text")
    with pytest.raises(cgkn.CGKNError, match="Could not write"):
        write_text(tmp_path / "file", "text")


@pytest.mark.parametrize("supported", [True, False])
def test_macos_flushes_the_drives_cache_where_it_can(tmp_path, monkeypatch, supported):
    calls = []

    def full_sync(descriptor, command):
        if not supported:
            raise OSError(errno.ENOTSUP, "not supported")
        calls.append(command)

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    write_text(tmp_path / "file", "text")
    assert calls == [51 if supported else "fsync"] * 2
