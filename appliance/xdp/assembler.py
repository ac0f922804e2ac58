"""An assembler for the few eBPF instructions (RFC 9669) that our XDP program needs, so that no compiler is."""

import struct
from enum import IntEnum


class Register(IntEnum):
    """A call takes its arguments in R1 to R5 and clobbers them, and leaves its result in R0."""

    R0, R1, R2, R3, R4, R5, R6, R7, R8, R9, STACK = range(11)


_ARITHMETIC = {"+=": 0x00, "-=": 0x10, "|=": 0x40, "&=": 0x50, ">>=": 0x70, "=": 0xB0}
_CONDITIONS = {"==": 0x10, ">": 0x20, ">=": 0x30, "&": 0x40, "!=": 0x50, "<": 0xA0, "<=": 0xB0}
_SIZES = {4: 0x00, 2: 0x08, 1: 0x10, 8: 0x18}
_LOAD, _STORE_NUMBER, _STORE, _JUMP, _ALU = 0x61, 0x62, 0x63, 0x05, 0x07
_FROM_REGISTER, _MAP_DESCRIPTOR = 0x08, 1


class Assembler:
    """Each method appends an instruction. An operand is a Register, or else a number of 32 bits."""

    def __init__(self) -> None:
        self._instructions: list[tuple[int, int, int | str, int]] = []
        self._labels: dict[str, int] = {}

    def code(self) -> bytes:
        return b"".join(
            struct.pack("<BBhi", opcode, registers, self._labels[to] - at - 1 if isinstance(to, str) else to, number)
            for at, (opcode, registers, to, number) in enumerate(self._instructions)
        )

    def label(self, name: str) -> None:
        self._labels[name] = len(self._instructions)

    def do(self, target: Register, operator: str, operand: int) -> None:
        self._with_operand(_ALU | _ARITHMETIC[operator], target, operand, 0)

    def to_host_order(self, target: Register) -> None:
        """Turn 16 bits that were loaded from a packet into their number."""
        self._emit(0xDC, target, number=16)

    def load(self, target: Register, size: int, base: Register, offset: int) -> None:
        self._emit(_LOAD | _SIZES[size], target, base, offset)

    def load_map(self, target: Register, descriptor: int) -> None:
        self._emit(0x18, target, _MAP_DESCRIPTOR, number=descriptor)
        self._emit(0)

    def store(self, size: int, base: Register, offset: int, operand: int) -> None:
        if isinstance(operand, Register):
            self._emit(_STORE | _SIZES[size], base, operand, offset)
        else:
            self._emit(_STORE_NUMBER | _SIZES[size], base, 0, offset, operand)

    def add_atomically(self, base: Register, offset: int, amount: Register) -> None:
        self._emit(0xDB, base, amount, offset)

    def jump_if(self, left: Register, condition: str, right: int, label: str) -> None:
        """The comparisons are unsigned."""
        self._with_operand(_JUMP | _CONDITIONS[condition], left, right, label)

    def jump(self, label: str) -> None:
        self._emit(_JUMP, offset=label)

    def call(self, helper: int) -> None:
        self._emit(0x85, number=helper)

    def exit(self) -> None:
        self._emit(0x95)

    def _with_operand(self, opcode: int, target: Register, operand: int, offset: int | str) -> None:
        if isinstance(operand, Register):
            self._emit(opcode | _FROM_REGISTER, target, operand, offset)
        else:
            self._emit(opcode, target, 0, offset, operand)

    def _emit(self, opcode: int, target: int = 0, source: int = 0, offset: int | str = 0, number: int = 0) -> None:
        self._instructions.append((opcode, source << 4 | target, offset, number))
