"""Write vector instructions in LLVM's intermediate language, for the loops of `tiles.py`.

The functions here run while Numba compiles. They do not compute, but emit code that will. A
"register" holds several neighbouring values, its "lanes". LLVM turns registers of any width into
the instructions that the processor has.
"""

import platform
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba.core import cgutils

Value = Any  # a value in the emitted code

CACHE_LINE_BYTES = 64

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_FLOAT16_BITS = ir.IntType(16)  # Numba has no arrays of float16, so X comes as its bits.
_FLOAT32, _FLOAT64 = ir.FloatType(), ir.DoubleType()
_BYTES = {_FLOAT16_BITS: 2, _FLOAT32: 4, _FLOAT64: 8}
# These are the codes by which LLVM's prefetch is told what to fetch, and how near to bring it.
_FOR_READING, _OF_DATA = _INT32(0), _INT32(1)
_INTO_FIRST_CACHE, _INTO_SECOND_CACHE = _INT32(3), _INT32(2)


@dataclass(frozen=True)
class Processor:
    """The vector registers of the processor that Numba compiles for."""

    register_bytes: int
    n_registers: int
    converts_float16: bool  # whether one instruction converts float16 to float32

    @classmethod
    def of(cls, context: Any) -> "Processor":
        """Read the target of Numba's `context`, which also keys Numba's cache."""
        _, _, feature_list = context.codegen().magic_tuple()
        features = feature_list.split(",")
        if "+avx512f" in features:
            return cls(64, 32, converts_float16=True)
        if "+avx" in features:
            return cls(32, 16, converts_float16="+f16c" in features)
        if platform.machine().lower() in ("aarch64", "arm64"):
            return cls(16, 32, converts_float16=True)
        return cls(16, 16, converts_float16=False)

    @property
    def max_group(self) -> int:
        """The most vectors that multiply X at once. More would need too many registers for sums."""
        return 8 if self.n_registers >= 32 else 6

    def lanes(self, element: Any) -> int:
        """Return how many values of the LLVM type `element` fill a register."""
        return self.register_bytes // _BYTES[element]


@dataclass(frozen=True)
class Registers:
    """Emits operations on registers of `lanes` values, at the current place of `builder`."""

    builder: ir.IRBuilder
    processor: Processor
    lanes: int

    def load(self, pointer: Value) -> Value:
        """Load the values from `pointer` on. Those in float16 become float32."""
        element = pointer.type.pointee
        as_register = self.builder.bitcast(pointer, self._of(element).as_pointer())
        values = self.builder.load(as_register, align=_BYTES[element])
        return self._from_float16(values) if element == _FLOAT16_BITS else values

    def add_to_memory(self, values: Value, pointer: Value) -> None:
        """Add `values` to those from `pointer` on."""
        self.store(self.builder.fadd(self.load(pointer), values), pointer)

    def store(self, values: Value, pointer: Value) -> None:
        as_register = self.builder.bitcast(pointer, values.type.as_pointer())
        self.builder.store(values, as_register, align=_BYTES[pointer.type.pointee])

    def prefetch(self, pointer: Value) -> None:
        """Ask for the memory at `pointer`, without waiting for it. Any address is safe."""
        address = self.builder.bitcast(pointer, ir.IntType(8).as_pointer())
        # Fetching into the second-level cache is a few percent faster on an Ice Lake, which has
        # AVX-512. Fetching into the first-level cache is a few percent faster on a Zen 3.
        has_avx512 = self.processor.register_bytes == CACHE_LINE_BYTES
        cache = _INTO_SECOND_CACHE if has_avx512 else _INTO_FIRST_CACHE
        self._call("llvm.prefetch.p0", ir.VoidType(), address, _FOR_READING, cache, _OF_DATA)

    def per_cache_line(self, pointer: Value) -> int:
        """Return how many registers are loaded from one cache line of the array at `pointer`."""
        return max(1, CACHE_LINE_BYTES // (self.lanes * _BYTES[pointer.type.pointee]))

    def broadcast(self, value: Value) -> Value:
        """Put one `value` in every lane."""
        first = self.builder.insert_element(self._of(value.type)(ir.Undefined), value, _INT32(0))
        return self.builder.shuffle_vector(first, first, self._of(_INT32)(None))

    def cast(self, values: Value, element: Any) -> Value:
        """Convert `values` to the floating type `element`."""
        if values.type.element == element:
            return values
        if element == _FLOAT64:
            return self.builder.fpext(values, self._of(element))
        return self.builder.fptrunc(values, self._of(element))

    def new_sum(self, element: Any) -> Value:
        """Make a variable that starts at 0 here. LLVM keeps it in a register."""
        return cgutils.alloca_once_value(self.builder, self._of(element)(None))

    def add_product(self, total: Value, a: Value, b: Value) -> None:
        """Add `a` times `b` to the variable `total`, in one fused instruction if there is one."""
        name = f"llvm.fmuladd.{self._suffix(a)}"
        self.builder.store(self._call(name, a.type, a, b, self.builder.load(total)), total)

    def sums_of_lanes(self, terms: list[Value]) -> Value:
        """Add up the lanes of each register in `terms`, and return those sums side by side.

        Adding the even lanes to the odd ones of two registers at once takes far fewer
        instructions than summing each register by itself would.
        """
        n_terms, length = len(terms), self.lanes
        n_padded = 1 << (n_terms - 1).bit_length()
        parts = [*terms, *[terms[0].type(None)] * (n_padded - n_terms)]
        while len(parts) > 1:  # Join the terms into one long register, which LLVM splits again.
            length *= 2
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self._pick_lanes(first, second, range(length)) for first, second in pairs]
        [sums] = parts
        while length > n_padded:
            even, odd = (self._pick_lanes(sums, sums, range(k, length, 2)) for k in (0, 1))
            sums, length = self.builder.fadd(even, odd), length // 2
        return self._pick_lanes(sums, sums, range(n_terms))

    def _pick_lanes(self, first: Value, second: Value, lanes: range) -> Value:
        """Return these `lanes` of two registers, whose lanes are numbered one after the other."""
        return self.builder.shuffle_vector(
            first, second, ir.VectorType(_INT32, len(lanes))(list(lanes))
        )

    def _from_float16(self, bits: Value) -> Value:
        """Convert the `bits` of float16 values to float32."""
        builder, floats, integers = self.builder, self._of(_FLOAT32), self._of(_INT32)
        if self.processor.converts_float16:
            return builder.fpext(builder.bitcast(bits, self._of(ir.HalfType())), floats)
        # Without that instruction, LLVM would call a library that Numba does not link. So exponent
        # and fraction are shifted to their places in a float32, and a factor makes up for the
        # difference between the two types' exponent biases.
        bits = builder.zext(bits, integers)
        magnitude = builder.shl(builder.and_(bits, integers(0x7FFF)), integers(13))
        rebiased = builder.fmul(builder.bitcast(magnitude, floats), floats(2.0**112))
        # Infinity and NaN have the highest exponent in both types.
        is_finite = builder.icmp_unsigned("<", magnitude, integers(0x7C00 << 13))
        not_finite = builder.or_(magnitude, integers(0x7F800000))
        magnitude = builder.select(is_finite, builder.bitcast(rebiased, integers), not_finite)
        sign = builder.shl(builder.and_(bits, integers(0x8000)), integers(16))
        return builder.bitcast(builder.or_(magnitude, sign), floats)

    def _of(self, element: Any) -> ir.VectorType:
        """Return the type of a register of `element` values."""
        return ir.VectorType(element, self.lanes)

    def _suffix(self, values: Value) -> str:
        """Name the type of `values` as LLVM's built-in functions do, such as "v8f32"."""
        return f"v{self.lanes}f{8 * _BYTES[values.type.element]}"

    def _call(self, name: str, result: Any, *arguments: Value) -> Value:
        """Call one of LLVM's built-in functions."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)


def index(number: int | Value) -> Value:
    """Return a Python `number` as an index in the emitted code. An emitted one stays as it is."""
    return _INT64(number) if isinstance(number, int) else number
