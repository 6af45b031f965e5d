"""A gateway with NAT and a default-drop firewall, watched by a real agent and controller.

`in` leads to its LAN, and `out` to the Internet, which is the far host.
"""

import contextlib
import json
import random
import socket
import threading
import time

import tomli_w

from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_folder
from tests.support import needs
from tests.support.drops import FAR, Router
from tests.support.routers import Program
from tests.support.services import wait_for

WAN, SERVER = "10.0.2.1", "10.0.1.2"
SCANS = {"cause": "filter", "in": "out", "new": True}
_LONGEST = 900  # seconds for which any traffic is sent
_RULES = f"""table inet fw {{
    chain input {{ type filter hook input priority 0; iifname out ct state != established drop; }}
    chain forward {{ type filter hook forward priority 0; policy drop
        ct state established,related accept; ct state invalid drop
        iifname out tcp dport 23 reject with tcp reset
        iifname in accept; ct status dnat udp dport 6000 accept; }}
    chain pre {{ type nat hook prerouting priority -100
        iifname out udp dport 8080 dnat ip to {SERVER}:6000; }}
    chain post {{ type nat hook postrouting priority 100; oifname out masquerade fully-random; }}
}}
"""


class Gateway(Router):
    def __init__(self, folder, interval, **settings):
        super().__init__()
        self.net.run(needs.program("nft", "nftables"), "-f", "-", stdin=_RULES)
        node = {"address": "127.0.0.1", "edges": ["in", "out"], "nat": True} | settings
        description = {
            "defaults": {"interval": interval, "margin": 0.3 * interval},
            "controller": {"dashboard": "off"},
            "broker": {"listen": "127.0.0.1:7471"},
            "nodes": {"gw": node},
        }
        (file := folder / "network.toml").write_text(tomli_w.dumps(description))
        write_folder(load_description(file), out := folder / "out", force=True)
        config = out / "controller" / "controller.toml"
        self.controller = Program(self.net, folder, "ctl", "controller", "run", config, "--json")
        self.agent = Program(self.net, folder, "gw", "router_agent", "run", out / "gw/agent.toml")
        for program in (self.controller, self.agent):
            self.callback(program.stop)
            program.start()
        for program in (self.controller, self.agent):
            program.says("ready")

    def repeat(self, step, pause):
        stopping, end = threading.Event(), time.monotonic() + _LONGEST

        def loop():
            while not stopping.wait(pause) and time.monotonic() < end:
                with contextlib.suppress(OSError):
                    step()

        (thread := threading.Thread(target=loop)).start()
        self.callback(thread.join)
        self.callback(stopping.set)

    def scan(self, pause=0.02):
        """The gateway itself, and hosts behind it. Half of these are refused with a reset."""

        def knock():
            host = random.choice([WAN, f"10.0.1.{random.randint(2, 200)}"])
            with self.far.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as one:
                one.connect_ex((host, random.choice([23, random.randint(24, 1000)])))

        self.repeat(knock, pause)

    def download(self, pause=0.005):
        """Real TCP, from the Internet to the LAN."""
        with self.far.socket() as listener:
            listener.bind(("", 0))
            listener.listen()
            client = self.enter_context(self.near.socket())
            client.connect((FAR[4], listener.getsockname()[1]))
            server = self.enter_context(listener.accept()[0])
        server.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        self.repeat(lambda: server.send(bytes(1 << 16), socket.MSG_DONTWAIT), pause)
        self.repeat(lambda: client.recv(1 << 20, socket.MSG_DONTWAIT), pause)

    def events(self, kind):
        lines = self.controller.out.read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if event["event"] == kind]

    def verdicts(self, count, after=None):
        """The first ones on intervals that end from now on."""
        after = time.time() if after is None else after

        def enough():
            found = [each for each in self.events("network") if each["ended"] > after]
            return len(found) >= count and found[:count]

        return wait_for(enough, self.story, 30 + 2 * count)

    def story(self):
        said = [f"{each['verdict']}: {each['reason']}" for each in self.events("network")]
        return "\n".join([*said, self.agent.log(), self.controller.err.read_text()])
