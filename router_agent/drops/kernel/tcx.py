"""Finds the interfaces that have a tcx program, of which netlink says nothing.

The kernel answers that question only with CAP_NET_ADMIN. So a BPF program reads its list of
devices. Loading it needs what the count of drops needs, and running it needs no privilege.
"""

import os

import numpy as np

from router_agent.drops.kernel import ebpf
from router_agent.drops.kernel.btf import Btf
from router_agent.drops.kernel.ebpf import Code, Register, call, do, jump_if, load, store

R0, R1, R2, R3, _, _, R6, R7, R8, R9, FRAME = Register

_READ_KERNEL, _CURRENT_TASK = 113, 35  # helpers
_AT_ONCE = 64  # devices
_MOST_RUNS = 1024
# The shared memory, in words: where the next run goes on, and the indexes that were found.
_CURSOR, _FOUND = 0, 1


class TcxFinder:
    """Making one raises Unavailable, as it does before Linux 6.6, which has no tcx."""

    def __init__(self, btf: Btf) -> None:
        descriptor, memory = ebpf.shared_memory(8 * (_FOUND + _AT_ONCE))
        try:
            self._program = ebpf.load_to_run(ebpf.assemble(_walk_devices(btf, descriptor)))
        finally:
            os.close(descriptor)
        self._words = np.frombuffer(memory, np.uint64)

    def interfaces(self) -> set[int]:
        """Their indexes, in the calling thread's network namespace."""
        found: set[int] = set()
        self._words[:] = 0
        for _ in range(_MOST_RUNS):
            ebpf.run(self._program)
            found.update(self._words[_FOUND:].tolist())
            if not self._words[_CURSOR]:
                break
        return found - {0}

    def close(self) -> None:
        os.close(self._program)


def _follow(btf: Btf, base: Register, path: str, less: int = 0, size: int = 8) -> Code:
    """Leaves the field in R0, or 0 if the address is bad."""
    address = [do(R3, "=", base), do(R3, "+=", btf.member(path).offset - less)]
    buffer = [do(R1, "=", FRAME), do(R1, "+=", -8), do(R2, "=", size)]
    return [*address, *buffer, call(_READ_KERNEL), load(R0, FRAME, -8, size)]


def _walk_devices(btf: Btf, shared: int) -> Code:
    """R6 is the list's head, R7 a device's place in the list, and R9 the shared memory."""
    entry = btf.member("net_device.dev_list").offset
    code: Code = [*ebpf.map_memory(R9, shared), call(_CURRENT_TASK)]
    code += [*_follow(btf, R0, "task_struct.nsproxy"), *_follow(btf, R0, "nsproxy.net_ns")]
    code += [do(R6, "=", R0), do(R6, "+=", btf.member("net.dev_base_head").offset)]
    code += [load(R7, R9, 8 * _CURSOR), store(R9, 8 * _CURSOR, 0), jump_if(R7, "!=", 0, "begin")]
    code += [do(R7, "=", R6), "begin"]
    for each in range(_AT_ONCE):
        code += [*_follow(btf, R7, "list_head.next"), do(R7, "=", R0), do(R8, "=", 0)]
        code += [jump_if(R7, "==", R6, "end"), jump_if(R7, "==", 0, "end")]
        for hook in ("net_device.tcx_ingress", "net_device.tcx_egress"):
            code += [*_follow(btf, R7, hook, entry), *_follow(btf, R0, "bpf_mprog_entry.fp_items")]
            code += [do(R8, "|=", R0)]
        code += [jump_if(R8, "==", 0, f"past {each}")]
        code += _follow(btf, R7, "net_device.ifindex", entry, 4)
        code += [store(R9, 8 * (_FOUND + each), R0), f"past {each}"]
    return [*code, store(R9, 8 * _CURSOR, R7), "end", *ebpf.finish()]
