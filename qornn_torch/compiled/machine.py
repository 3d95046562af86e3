"""The machine that runs programs: one small function, which LLVM compiles in memory.

That takes some hundredths of a second, so nothing is cached on disk, and it needs no compiler on
the computer. A register holds one number for each lane. The instructions are 32-bit words:

    DOT         register, added terms, subtracted terms, then the two registers of each term
    LOAD, STORE array, count, then a register and an offset for each number; STORE adds
    any other   register, and three operands

A job is 64-bit words: the next lane and the next free registers, which the threads count up; the
bytes of one thread's registers; the code and its length; the lanes; the steps; then the arrays.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from qornn_torch.compiled.graph import Op

WIDEST = 32

_MATHS = ("exp", "log", "sin", "cos")
_building = threading.Lock()


def _unlock() -> None:
    global _building
    _building = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)


@functools.cache
def is_available() -> bool:
    """Whether this computer lets LLVM make code and run it."""
    try:
        kernel(1)
    except (ImportError, OSError, RuntimeError, AttributeError):
        return False
    return True


@functools.cache
def kernel(width: int) -> Callable[..., None]:
    """``run(job)``, on ``width`` lanes at a time. Any number of threads may call it on one job."""
    with _building:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        maths = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        for name in _MATHS:
            address = ctypes.cast(getattr(maths, name), ctypes.c_void_p).value
            binding.add_symbol(name, address)
        target = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
        )
        module = binding.parse_assembly(_Writer(width).source())
        engine = binding.create_mcjit_compiler(module, target)
        engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
        function: Any = signature(engine.get_function_address("run"))
        function.engine = engine  # It owns the code.
        return function


class _Writer:
    """Writes the machine in LLVM's language."""

    def __init__(self, width: int) -> None:
        from llvmlite import ir

        self.ir, self.width = ir, width
        self.int, self.real = ir.IntType(64), ir.DoubleType()
        self.vector = ir.VectorType(self.real, width)
        self.module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [self.int.as_pointer()])
        self.function = ir.Function(self.module, signature, "run")
        self.b = b = ir.IRBuilder(self.function.append_basic_block())
        (self.table,) = self.function.args
        free, *fields = (b.gep(self.table, [self.int(field)]) for field in range(1, 7))
        size, code, self.words, self.lanes, self.steps = map(b.load, fields)
        self.code = b.inttoptr(code, ir.IntType(32).as_pointer())
        self.registers = b.inttoptr(
            b.atomic_rmw("add", free, size, "monotonic"), self.vector.as_pointer()
        )

    def source(self) -> str:
        b, new_block = self.b, self.function.append_basic_block
        claim, compute, done = new_block(), new_block(), new_block()
        b.branch(claim)
        b.position_at_end(claim)
        self.first = b.atomic_rmw("add", self.table, self.int(self.width), "monotonic")
        b.cbranch(b.icmp_signed("<", self.first, self.lanes), compute, done)
        b.position_at_end(compute)
        with self.loop(self.int(0), self.steps, 1) as (self.step, _):
            self.interpret()
        b.branch(claim)
        b.position_at_end(done)
        b.ret_void()
        return str(self.module)

    def interpret(self) -> None:
        b, new_block = self.b, self.function.append_basic_block
        entry, head, decode, end = b.block, new_block(), new_block(), new_block()
        b.branch(head)
        b.position_at_end(head)
        at = b.phi(self.int)
        at.add_incoming(self.int(0), entry)
        b.cbranch(b.icmp_signed("<", at, self.words), decode, end)
        b.position_at_end(decode)
        op, sums, others = self.word(at), new_block(), new_block()
        b.cbranch(b.icmp_signed("==", op, self.int(int(Op.DOT))), sums, others)
        b.position_at_end(others)
        switch = b.switch(op, end)
        for each in Op:
            block = sums if each is Op.DOT else new_block()
            if each is not Op.DOT:
                switch.add_case(self.int(int(each)), block)
            b.position_at_end(block)
            kinds = {Op.DOT: self.dot, Op.LOAD: self.move, Op.STORE: self.move}
            at.add_incoming(kinds.get(each, self.elementwise)(each, at), b.block)
            b.branch(head)
        b.position_at_end(end)

    def dot(self, op: Op, at: Any) -> Any:
        b, total, start = self.b, self.splat(self.real(0)), self.b.add(at, self.int(4))
        for field, subtract in ((2, False), (3, True)):
            stop = b.add(start, b.shl(self.word(at, field), self.int(1)))
            with self.loop(start, stop, 2, total) as (term, carried):
                left, right = self.read(term, 0), self.read(term, 1)
                left = b.fneg(left) if subtract else left
                total = carried[0]
                carried[0] = self.intrinsic("fmuladd", left, right, total)
            start = stop
        b.store(total, self.register(at, 1), align=8)
        return start

    def move(self, op: Op, at: Any) -> Any:
        b = self.b
        entry = b.gep(self.table, [b.add(b.shl(self.word(at, 1), self.int(2)), self.int(7))])
        address, rows, row_stride, step_stride = (
            b.load(b.gep(entry, [self.int(field)])) for field in range(4)
        )
        numbers = b.gep(
            b.inttoptr(address, self.real.as_pointer()), [b.mul(self.step, step_stride)]
        )
        start = b.add(at, self.int(3))
        stop = b.add(start, b.shl(self.word(at, 2), self.int(1)))
        left = b.sub(self.lanes, self.first)
        used = b.select(b.icmp_signed("<", left, self.int(self.width)), left, self.int(self.width))
        with b.if_else(b.icmp_signed("==", row_stride, self.int(0))) as (shared, apart):
            with shared, self.loop(start, stop if op is Op.LOAD else start, 2) as (pair, _):
                number = b.load(b.gep(numbers, [self.word(pair, 1)]))
                b.store(self.splat(number), self.register(pair, 0), align=8)
            # Spare lanes repeat the last one: what they held before might be slow to compute on.
            count = self.int(self.width) if op is Op.LOAD else used
            with apart, self.loop(self.int(0), count, 1) as (lane, _):
                own = b.select(b.icmp_signed("<", lane, used), lane, b.sub(used, self.int(1)))
                row = b.gep(b.inttoptr(rows, self.int.as_pointer()), [b.add(self.first, own)])
                line = b.gep(numbers, [b.mul(b.load(row), row_stride)])
                with self.loop(start, stop, 2) as (pair, _):
                    held = b.gep(b.bitcast(self.register(pair, 0), self.real.as_pointer()), [lane])
                    stored = b.gep(line, [self.word(pair, 1)])
                    if op is Op.LOAD:
                        b.store(b.load(stored), held)
                    else:
                        b.store(b.fadd(b.load(stored), b.load(held)), stored)
        return stop

    def elementwise(self, op: Op, at: Any) -> Any:
        b, zero, one = self.b, self.splat(self.real(0)), self.splat(self.real(1))
        x, y, z = (self.read(at, field) for field in (2, 3, 4))
        if op is Op.SELECT:
            result = b.select(b.fcmp_ordered("!=", x, zero), y, z)
        elif op in (Op.LESS, Op.EQUAL):
            result = b.select(b.fcmp_ordered("<" if op is Op.LESS else "==", x, y), one, zero)
        elif op is Op.RECIPROCAL:
            result = b.fdiv(one, x)
        elif op in (Op.FIRST_24_BITS, Op.FIRST_8_BITS):
            bits = self.ir.VectorType(self.int, self.width)
            mask = bits([-1 << (29 if op is Op.FIRST_24_BITS else 45)] * self.width)
            result = b.bitcast(b.and_(b.bitcast(x, bits), mask), self.vector)
        elif op is Op.SQRT:
            result = self.intrinsic("sqrt", x)
        elif op is Op.DETACH:
            result = x
        else:  # The C library's functions take one number at a time.
            source, target = (
                b.bitcast(self.register(at, field), self.real.as_pointer()) for field in (2, 1)
            )
            signature = self.ir.FunctionType(self.real, [self.real])
            function = self.ir.Function(self.module, signature, op.name.lower())
            with self.loop(self.int(0), self.int(self.width), 1) as (lane, _):
                b.store(b.call(function, [b.load(b.gep(source, [lane]))]), b.gep(target, [lane]))
            return b.add(at, self.int(5))
        b.store(result, self.register(at, 1), align=8)
        return b.add(at, self.int(5))

    @contextlib.contextmanager
    def loop(self, start: Any, stop: Any, stride: int, *first: Any) -> Iterator[tuple[Any, Any]]:
        """Gives the counter and a list of carried values, in which the body puts the next ones."""
        b, new_block = self.b, self.function.append_basic_block
        entry, head, body, end = b.block, new_block(), new_block(), new_block()
        b.branch(head)
        b.position_at_end(head)
        variables = [b.phi(value.type) for value in (start, *first)]
        b.cbranch(b.icmp_signed("<", variables[0], stop), body, end)
        b.position_at_end(body)
        carried = variables[1:]
        yield variables[0], carried
        following = (b.add(variables[0], self.int(stride)), *carried)
        for variable, before, after in zip(variables, (start, *first), following, strict=True):
            variable.add_incoming(before, entry)
            variable.add_incoming(after, b.block)
        b.branch(head)
        b.position_at_end(end)

    def word(self, at: Any, field: int = 0) -> Any:
        place = self.b.gep(self.code, [self.b.add(at, self.int(field))])
        return self.b.zext(self.b.load(place), self.int)

    def register(self, at: Any, field: int) -> Any:
        return self.b.gep(self.registers, [self.word(at, field)])

    def read(self, at: Any, field: int) -> Any:
        return self.b.load(self.register(at, field), align=8)

    def splat(self, number: Any) -> Any:
        word = self.ir.IntType(32)
        first = self.b.insert_element(self.vector(self.ir.Undefined), number, word(0))
        return self.b.shuffle_vector(first, first, self.ir.VectorType(word, self.width)(None))

    def intrinsic(self, name: str, *operands: Any) -> Any:
        name = f"llvm.{name}.v{self.width}f64"
        signature = self.ir.FunctionType(self.vector, [self.vector] * len(operands))
        function = self.module.globals.get(name) or self.ir.Function(self.module, signature, name)
        return self.b.call(function, operands)
