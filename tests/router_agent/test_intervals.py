import errno
import os
import shutil
import time
from pathlib import Path

import pytest

from pqm.errors import InputError
from router_agent.intervals import FILE, Numbering

SAMPLE = Path(__file__).parents[1] / "formats" / "intervals-v1"
NOW = 1_800_000_000


def set_clock(monkeypatch, seconds):
    monkeypatch.setattr(time, "time_ns", lambda: seconds * 10**9)


def run(folder, intervals):
    """The first and last numbers of a run that is then killed."""
    numbering = Numbering(folder)
    first = numbering.start()
    numbering.reserve()
    for interval in range(first, first + intervals):
        if numbering.note(interval):
            numbering.reserve()
    return first, interval


@pytest.mark.parametrize("intervals", [1, 64, 65, 129, 300])
def test_numbers_rise_across_a_kill_though_the_clock_steps_back(folder, monkeypatch, intervals):
    set_clock(monkeypatch, NOW)
    _, last = run(folder, intervals)
    set_clock(monkeypatch, 0)
    assert run(folder, 1)[0] > last


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_bytes(b"x" * 1024)])
def test_numbers_rise_without_the_file(folder, monkeypatch, damage):
    set_clock(monkeypatch, NOW)
    _, last = run(folder, 100)
    damage(folder.path / FILE)
    set_clock(monkeypatch, NOW + 1)
    assert last < run(folder, 1)[0] < 2**53


@pytest.mark.parametrize("torn", [0, 512])
def test_a_torn_write_spoils_only_one_copy(folder, monkeypatch, torn):
    _, last = run(folder, 10)
    with (folder.path / FILE).open("r+b") as file:
        file.seek(torn + 6)
        file.write(b"torn")
    set_clock(monkeypatch, 0)
    assert run(folder, 1)[0] > last


def test_a_disk_that_takes_nothing_is_told_of_once_and_tried_again(folder, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    numbering = Numbering(folder)
    first = numbering.start()
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", full)
        numbering.reserve()
        numbering.reserve()
    assert caplog.text.count("No space left") == 1
    assert numbering.note(first + 1)
    numbering.reserve()
    assert not numbering.note(first + 2)


def test_the_first_format_opens_and_an_unknown_one_is_an_error(folder, monkeypatch):
    shutil.copy(SAMPLE, folder.path / FILE)
    set_clock(monkeypatch, 0)
    assert Numbering(folder).start() == NOW * 1000 + 129
    with monkeypatch.context() as patch:
        numbering = Numbering(folder)
        patch.setattr("router_agent.intervals.VERSION", 2)
        numbering.reserve()
    with pytest.raises(InputError, match="intervals: has format version 2"):
        Numbering(folder)
