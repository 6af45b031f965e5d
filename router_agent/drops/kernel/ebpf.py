"""An assembler for the few eBPF instructions that pqm uses, and the bpf(2) calls that load them.

Opcodes are those of RFC 9669, and the calls' layouts those of linux/bpf.h.
"""

import ctypes
import errno
import mmap
import os
import platform
import struct
import sys
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from router_agent.drops.kernel.btf import Unavailable


class Register(IntEnum):
    R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, FRAME = range(11)


class Instruction(NamedTuple):
    code: int
    target: int = 0
    source: int = 0
    offset: int | str = 0  # a label, in a jump
    value: int = 0


Code: TypeAlias = list[Instruction | str]  # a string is a label

_SIZES = {4: 0x00, 2: 0x08, 1: 0x10, 8: 0x18}
_ARITHMETIC = {"+=": 0, "-=": 1, "*=": 2, "/=": 3, "|=": 4, "&=": 5, "<<=": 6, ">>=": 7, "=": 11}
_TESTS = {"==": 1, ">": 2, ">=": 3, "&": 4, "!=": 5, "<": 10, "<=": 11}
_SYSTEM_CALL = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "loongarch64": 280, "ppc64le": 361}
_PERF_EVENT_OPEN = {"x86_64": 298, "ppc64le": 319}  # and 241 on the others
_MAP_CREATE, _MAP_UPDATE, _PROG_LOAD, _RAW_TRACEPOINT_OPEN = 0, 2, 5, 17
_ARRAY, _PERF_EVENT_ARRAY, _PERCPU_ARRAY, _MMAPABLE = 2, 4, 6, 1 << 10
_SOFTWARE, _BPF_OUTPUT, _SAMPLE_RAW, _CLOSE_ON_EXEC = 1, 10, 1 << 10, 8  # linux/perf_event.h
_SOCKET_FILTER, _TRACING, _TRACE_RAW_TP = 1, 26, 23
_RAW_TRACEPOINT, _PROG_RUN = 17, 10
_LICENCE = b"Dual MIT/GPL"  # of the program alone: the kernel loads only GPL-compatible tracers
_NAME = b"pqm_drops"


def do(target: Register, operation: str, operand: int) -> Instruction:
    return _with_operand(_ARITHMETIC[operation] << 4 | 0x07, target, operand, 0)


def jump_if(left: Register, test: str, right: int, label: str) -> Instruction:
    return _with_operand(_TESTS[test] << 4 | 0x05, left, right, label)


def jump(label: str) -> Instruction:
    return Instruction(0x05, offset=label)


def load(target: Register, base: Register, offset: int, size: int = 8) -> Instruction:
    return Instruction(0x61 | _SIZES[size], target, base, offset)


def load_big_endian(target: Register, base: Register, offset: int, size: int) -> Code:
    return [load(target, base, offset, size), Instruction(0xDC, target, value=8 * size)]


def store(base: Register, offset: int, operand: int, size: int = 8) -> Instruction:
    if isinstance(operand, Register):
        return Instruction(0x63 | _SIZES[size], base, operand, offset)
    return Instruction(0x62 | _SIZES[size], base, 0, offset, operand)


def atomic_add(base: Register, offset: int, source: Register) -> Instruction:
    return Instruction(0xDB, base, source, offset)


def compare_and_swap(base: Register, offset: int, source: Register) -> Instruction:
    """Stores `source` if the word equals R0, and leaves the old word in R0."""
    return Instruction(0xDB, base, source, offset, 0xF1)


def constant(target: Register, value: int) -> Code:
    return [Instruction(0x18, target, value=value), Instruction(0, value=value >> 32)]


def map_itself(target: Register, descriptor: int) -> Code:
    return [Instruction(0x18, target, 1, value=descriptor), Instruction(0)]


def map_memory(target: Register, descriptor: int) -> Code:
    return [Instruction(0x18, target, 2, value=descriptor), Instruction(0)]


def call(helper: int) -> Instruction:
    return Instruction(0x85, value=helper)


def finish(result: int = 0) -> Code:
    return [do(Register.R0, "=", result), Instruction(0x95)]


def assemble(code: Sequence[Instruction | str]) -> bytes:
    instructions: list[Instruction] = []
    labels: dict[str, int] = {}
    for line in code:
        if isinstance(line, str):
            assert line not in labels, line
            labels[line] = len(instructions)
        else:
            instructions.append(line)
    program = bytearray()
    for at, (opcode, target, source, offset, value) in enumerate(instructions):
        offset = labels[offset] - at - 1 if isinstance(offset, str) else offset
        program += struct.pack("<BBhI", opcode, source << 4 | target, offset, value & 0xFFFFFFFF)
    return bytes(program)


def shared_memory(size: int) -> tuple[int, mmap.mmap]:
    """A map of one value, which this process reads and writes with no call and no privilege."""
    descriptor = _bpf(_MAP_CREATE, struct.pack("7I16s", _ARRAY, 4, size, 1, _MMAPABLE, 0, 0, _NAME))
    try:
        return descriptor, mmap.mmap(descriptor, size)
    except OSError as error:
        os.close(descriptor)
        raise Unavailable(f"the kernel will not share a BPF map: {error.strerror}") from None


def memory_per_cpu(size: int) -> int:
    return _bpf(_MAP_CREATE, struct.pack("7I16s", _PERCPU_ARRAY, 4, size, 1, 0, 0, 0, _NAME))


def buffer_table(cpus: int) -> int:
    return _bpf(_MAP_CREATE, struct.pack("7I16s", _PERF_EVENT_ARRAY, 4, 4, cpus, 0, 0, 0, _NAME))


def add_buffer(table: int, cpu: int, size: int) -> mmap.mmap | None:
    """A page of positions, then `size` bytes for what a program writes. None for an offline CPU."""
    event = struct.pack("IIQQQ32x", _SOFTWARE, 64, _BPF_OUTPUT, 1, _SAMPLE_RAW)
    number = _PERF_EVENT_OPEN.get(platform.machine(), 241)
    rest = map(ctypes.c_long, (-1, cpu, -1, _CLOSE_ON_EXEC))
    descriptor = ctypes.CDLL(None, use_errno=True).syscall(ctypes.c_long(number), event, *rest)
    if descriptor < 0:
        if (code := ctypes.get_errno()) == errno.ENODEV:
            return None
        raise Unavailable(f"perf_event_open() failed: {os.strerror(code)}")
    try:
        key, value = ctypes.c_uint32(cpu), ctypes.c_uint32(descriptor)
        _bpf(_MAP_UPDATE, struct.pack("I4xQQ8x", table, *map(ctypes.addressof, (key, value))))
        return mmap.mmap(descriptor, mmap.PAGESIZE + size)
    except OSError as error:
        raise Unavailable(f"the kernel will not share a perf buffer: {error.strerror}") from None
    finally:
        os.close(descriptor)


def socket_filter(program: bytes) -> int:
    """Attaching it to a socket takes no privilege."""
    return _load(program, _SOCKET_FILTER)


def attach(program: bytes, tracepoint: int) -> int:
    """The program runs at the tracepoint of this BTF id until the descriptor is closed."""
    loaded = _load(program, _TRACING, _TRACE_RAW_TP, tracepoint)
    try:
        return _bpf(_RAW_TRACEPOINT_OPEN, struct.pack("QI", 0, loaded))
    finally:
        os.close(loaded)


def load_to_run(program: bytes) -> int:
    """A program that is attached to nothing, for `run`."""
    return _load(program, _RAW_TRACEPOINT)


def run(program: int) -> None:
    _bpf(_PROG_RUN, struct.pack("II72x", program, 0))


def _load(program: bytes, kind: int, attachment: int = 0, target: int = 0) -> int:
    text, licence = ctypes.create_string_buffer(program), ctypes.create_string_buffer(_LICENCE)
    addresses = ctypes.addressof(text), ctypes.addressof(licence)
    fields = kind, len(program) // 8, *addresses, _NAME, attachment, target
    return _bpf(_PROG_LOAD, struct.pack("IIQQ24x16s4xI36xI", *fields))


def _with_operand(code: int, target: Register, operand: int, offset: int | str) -> Instruction:
    if isinstance(operand, Register):
        return Instruction(code | 0x08, target, operand, offset)
    return Instruction(code, target, 0, offset, operand)


def _bpf(command: int, request: bytes) -> int:
    number = _SYSTEM_CALL.get(platform.machine())
    if number is None or sys.maxsize < 1 << 32:
        raise Unavailable(f"pqm has no BPF program for {platform.machine()}")
    arguments = ctypes.c_long(number), ctypes.c_long(command), ctypes.create_string_buffer(request)
    answer: int = ctypes.CDLL(None, use_errno=True).syscall(*arguments, ctypes.c_long(len(request)))
    if answer >= 0:
        return answer
    if (code := ctypes.get_errno()) == errno.EPERM:
        raise Unavailable("the agent lacks CAP_BPF and CAP_PERFMON, or may not call bpf()")
    raise Unavailable(f"the kernel refused the BPF program: {os.strerror(code)}")
