"""Record the three captures in this folder. Run it as root: python examples/captures/record.py

A client sends a call, some telemetry and one TCP upload through a router, which drops a quarter of
the call's packets. tcpdump records both directions at each of the three.
"""

import random
import signal
import socket
import time
from pathlib import Path

from sim.flows import CALL_PORT, DATA_PORT, Addresses
from sim.lab.network import Network
from sim.scenarios.faults import parse_fault
from sim.scenarios.scenario import Scenario, Traffic
from sim.supervisor import Supervisor

POINTS = {"client": "router", "router": "client", "server": "router"}  # and which way each looks
ENDS = Addresses(0)


def main() -> None:
    fault = parse_fault("drop-flow@router:25%")
    scenario = Scenario({"path": tuple(POINTS)}, (Traffic("traffic", "path"),), (fault,))
    with Supervisor() as crew:
        network = Network(crew, scenario)
        network.set_faults([fault])
        for point, towards in POINTS.items():
            file = Path(__file__).resolve().with_name(f"{point}.pcap")
            tcpdump = ["tcpdump", "-Z", "root", "-i", network.interface(point, towards), "-w", file]
            crew.spawn(point, [*network.nodes[point].launcher, *tcpdump, "net 198.19.0.0/16"])
        crew.wait("tcpdump", lambda: all("listening" in crew.log(p).read_text() for p in POINTS))
        send(crew, network)
        time.sleep(1.5)  # tcpdump takes packets from the kernel once a second
        for child in crew.children.values():
            child.send_signal(signal.SIGINT)
            child.wait()


def send(crew: Supervisor, network: Network) -> None:
    def bound(point: str, kind: int, port: int) -> socket.socket:
        opened = crew.stack.enter_context(network.nodes[point].socket(socket.AF_INET, kind))
        opened.bind((ENDS.sender() if point == "client" else "", port))
        return opened

    for port in (CALL_PORT, DATA_PORT):
        bound("server", socket.SOCK_DGRAM, port)
    bound("server", socket.SOCK_STREAM, 8080).listen()
    call, telemetry = (bound("client", socket.SOCK_DGRAM, port) for port in (16384, 20000))
    upload = bound("client", socket.SOCK_STREAM, 40000)
    upload.connect((ENDS.receiver(), 8080))
    chance = random.Random(1)
    for tick in range(150):
        call.sendto(chance.randbytes(32), (ENDS.receiver(), CALL_PORT))
        for _ in range(5):
            sensor = ENDS.receiver(host=chance.randint(2, 21))
            telemetry.sendto(chance.randbytes(chance.randint(12, 28)), (sensor, DATA_PORT))
        if tick % 6 == 0:
            upload.send(chance.randbytes(300))
        time.sleep(0.02)


if __name__ == "__main__":
    main()
