"""The BPF program's working memory, to which R9 points, and the steps that all its parts use."""

from router_agent.drops.kernel import layout
from router_agent.drops.kernel.btf import Btf
from router_agent.drops.kernel.ebpf import Code, Register, call, do, load, store
from router_agent.drops.kernel.layout import Sign

R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, FRAME = Register

# It starts with the packet's fields (steps.py), of 8 bytes each.
KEY, SEGMENTS, DATAGRAM, NOW, MATCHED, WANTED, AT_SOCKET, BYTES = range(128, 192, 8)
MATCHES = BYTES + 40
SAMPLE_AT = MATCHES + 8 * layout.MOST_MATCHES
MOST_PULLED = 255  # bytes of headers that the kernel has already passed
SCRATCH_BYTES = SAMPLE_AT + layout.SAMPLE.itemsize + MOST_PULLED + 1
PACKET = -16  # on the stack, since only there does it stay a pointer

READ_KERNEL = 113  # a helper


def get(btf: Btf, target: Register, base: Register, path: str) -> Code:
    return [load(target, base, *btf.member(path))]


def copy(address: Register, size: int) -> Code:
    """From the kernel's memory to BYTES, which are zeros if the address is bad."""
    arguments = [do(R3, "=", address), do(R1, "=", R9), do(R1, "+=", BYTES), do(R2, "=", size)]
    return [*arguments, call(READ_KERNEL)]


def add_to_key(value: Register, at: int) -> Code:
    return [do(value, "<<=", at), load(R0, R9, KEY), do(R0, "|=", value), store(R9, KEY, R0)]


def sign(which: Sign) -> Code:
    return [do(R1, "=", int(which)), *add_to_key(R1, layout.SIGNS_AT)]
