"""What the capture ring needs of Linux, by release. A distribution may backport a later fix."""

import os
import re

# The newest socket option that the ring needs is PACKET_FANOUT_FLAG_UNIQUEID.
OLDEST = (4, 12)
# Before commit 88fd1cb80daa, a frame whose offload a ring cannot describe leaves the ring locked.
OLDEST_SAFE = (5, 9)
# Before this, a UDP GSO frame is such a frame, and the ring drops it.
CAPTURES_UDP_GSO = (6, 2)

UDP_GSO_REMEDY = (
    "Linux before 6.2 cannot capture UDP that an offload has merged, as QUIC often is. Run: "
    "ethtool -K {0} tx-udp-segmentation off tx-gso-list off rx-udp-gro-forwarding off "
    "rx-gro-list off"
)


def release() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
