import errno
import shutil
from pathlib import Path

import pytest

from pqm.errors import InputError, PqmError
from router_agent.reports import spool as spool_module
from router_agent.reports.spool import ReportId, Spool
from router_agent.system.state_dir import StateDir

PATH = bytes(range(8))
SAMPLE = Path(__file__).parents[2] / "formats" / "spool-v1.report"


def report_id(interval, path=PATH):
    return ReportId(interval, path, 7)


def opened(folder, limit=1 << 20):
    discards = []
    return Spool(folder, limit, lambda lost, why: discards.append((lost.interval, why))), discards


def full(name, data):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_reports_outlive_the_process_and_keep_their_order(folder):
    before, _ = opened(folder)
    for interval in (9, 10, 255, 256):
        before.add(report_id(interval), b"report %d" % interval)
    before.add(report_id(1, bytes(8)), b"another path's")
    before.remove(report_id(10))
    (folder.path / "notes.txt").write_text("not a report")
    after, _ = opened(folder)
    waiting = list(after.of_path(PATH))
    assert [after.read(each) for each in waiting] == [b"report 9", b"report 255", b"report 256"]
    assert (len(after), after.bytes) == (4, before.bytes)


def test_past_the_bound_the_oldest_go_and_are_counted(folder):
    spool, discards = opened(folder, limit=3 * 8192)
    for interval in range(5):
        spool.add(report_id(interval), bytes(5000))
    assert discards == [(0, "spool-full"), (1, "spool-full")]
    assert sum(file.stat().st_size for file in folder.path.iterdir()) <= spool.limit
    assert list(spool.of_path(PATH)) == [report_id(2), report_id(3), report_id(4)]


def test_a_full_disk_falls_back_on_bounded_memory_until_there_is_room(folder, monkeypatch):
    spool, discards = opened(folder)
    with monkeypatch.context() as patch:
        patch.setattr(spool_module, "MEMORY_LIMIT", 250)
        patch.setattr(folder, "write", full)
        for interval in range(3):
            spool.add(report_id(interval), bytes([interval]) * 100)
    assert (discards, spool.in_memory) == ([(0, "disk-full")], 2)
    assert spool.read(report_id(1)) == b"\1" * 100
    spool.add(report_id(3), b"fits")
    assert spool.in_memory == 0 and len(opened(folder)[0]) == 3


@pytest.mark.parametrize("keep", [0, 3, 12])
def test_a_file_that_a_crash_cut_short_is_discarded(folder, keep):
    opened(folder)[0].add(report_id(1), b"a whole report")
    file = folder.path / report_id(1).file
    file.write_bytes(file.read_bytes()[:keep])
    spool, discards = opened(folder)
    assert spool.read(report_id(1)) is None
    assert (discards, len(spool), file.exists()) == ([(1, "damaged")], 0, False)


def test_the_first_format_opens_and_an_unknown_one_is_kept(folder):
    file = shutil.copy(SAMPLE, folder.path / report_id(1).file)
    assert opened(folder)[0].read(report_id(1)) == b"report"
    file.write_bytes(b"pqmS\x02 something newer")
    with pytest.raises(InputError, match=rf"{file.name}: has format version 2"):
        opened(folder)
    assert file.exists()


def test_two_agents_cannot_share_a_folder(folder):
    with pytest.raises(PqmError, match="another agent"):
        StateDir(folder.path)
