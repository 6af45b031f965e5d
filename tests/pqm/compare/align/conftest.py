from collections.abc import Callable, Sequence
from pathlib import Path

import pytest

from pqm.compare.options import Options
from pqm.compare.read.inputs import open_points
from pqm.compare.read.parse_options import plain_parse_options
from pqm.compare.read.scan import FileScan, scan_files
from pqm.packets.frames import LinkType
from tests.support.recordings import Bench, Packet


@pytest.fixture
def scans(tmp_path: Path) -> Callable[..., list[FileScan]]:
    """Writes each list of packets as a capture, and runs only the first pass over them."""

    def scan(
        *captures: Sequence[Packet], link: LinkType = LinkType.ETHERNET, nat: bool = False
    ) -> list[FileScan]:
        files = Bench(tmp_path).files(captures, [link] * len(captures))
        with open_points(files) as points:
            return scan_files(points, plain_parse_options(Options(nat=nat)), lambda *_: None)

    return scan
