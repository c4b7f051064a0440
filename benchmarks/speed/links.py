"""Two hosts on a slow link. They are network namespaces, so this needs root on Linux.

Run as a script, it is the link: it passes frames between two interfaces, each after a delay.
"""

from __future__ import annotations

import select
import socket
import subprocess
import sys
from collections import deque
from contextlib import closing
from pathlib import Path
from time import perf_counter

DELAY = 0.02  # seconds, each way
_SOL_PACKET, _PACKET_VNET_HDR = 263, 15  # which keeps a frame's pending checksum with it


def round_trips(scratch: Path) -> None:
    from speed.harness import HERE, call, table

    sys.path.append(str(HERE.parents[1] / "tests"))
    from cluster.hosts import Hosts

    with closing(Hosts(2, scratch)) as hosts:
        for name in hosts.names:
            hosts.cut(name)
        link = subprocess.Popen([*hosts.entry("switch"), sys.executable, __file__, *hosts.names])
        try:
            launcher = hosts.launcher("-host", ",".join(hosts.names), has_hostfile=False)
            found = call([*launcher, "-n", 2, sys.executable, HERE / "ranks.py", "round_trips"])
        finally:
            link.terminate()
            link.wait()
    title = f"A slow link, in all-reduces of {found.pop('unit') * 1e3:.0f} ms"
    table(title, list(found), [[f"{value:.1f}" for value in found.values()]])


def relay(*names: str) -> None:
    ends = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) for _ in names]
    for end, name in zip(ends, names, strict=True):
        end.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
        end.bind((name, 0))
    waiting: deque[tuple[float, socket.socket, bytes]] = deque()
    while True:
        patience = max(waiting[0][0] - perf_counter(), 0) if waiting else None
        for end in select.select(ends, [], [], patience)[0]:
            frame, address = end.recvfrom(1 << 17)
            if address[2] != socket.PACKET_OUTGOING:
                waiting.append((perf_counter() + DELAY, ends[end is ends[0]], frame))
        while waiting and waiting[0][0] <= perf_counter():
            _, end, frame = waiting.popleft()
            end.send(frame)


if __name__ == "__main__":
    relay(*sys.argv[1:])
