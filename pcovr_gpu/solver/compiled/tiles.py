"""The innermost loops of the compiled products, in which a "tile" of sums stays in registers.

Each value that is loaded then serves several multiplications, and no sum is stored until it is
complete. Plain Numba loops do not achieve that, so these are Numba intrinsics: Python functions
that emit the instructions themselves.

`add_left_product` and `add_right_product` work on a "panel" of `PANEL_ROWS` rows of X, and on a
"group" of at most `max_group()` of the K vectors. They get X as the tuple `x`, whose items are:

    values     (any,) all of X, flattened
    starts     (rows,) where each selected row starts in `values`, for one more panel than is used
    centre     (P,) what is subtracted from each column, or None
    exponent   2 or 4, the power to which each value is then raised, or None
    marks_gaps True to turn NaN into 1 and all else into 0, False to turn NaN into 0, or None

A step whose item is None is left out of the code, so each combination is compiled by itself.

The tuple `group` holds the number of its first vector, its size, its own number, and the number of
groups. The tuple `part` holds `origin`, `start` and `stop`: the call covers the columns `start` to
`stop` of a block whose first column is column `origin` of X.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pcovr_gpu.solver.compiled.blocking import PANEL_ROWS
from pcovr_gpu.solver.compiled.registers import Processor, Registers, Value, index

_MAX_TILE_SIDE = 4
_FRACTION_BITS = 24  # of the fixed-point reciprocal in `column_to_prefetch`


class _Emitter:
    """Emits the access to X, and to the other arrays, within one call of an intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.processor = builder, Processor.of(context)

        def unpacked(kind: Any, value: Value) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.BaseTuple):
                return list(map(unpacked, kind, cgutils.unpack_tuple(builder, value)))
            return None if kind == types.none else value

        x, *self.other_arguments = map(unpacked, signature.args, arguments)
        self.values, self.starts, self.centre, self.exponent, self.marks_gaps = x

    def sum_of(self, *terms: int | Value) -> Value:
        """Add up indices."""
        total = index(terms[0])
        for term in terms[1:]:
            total = self.builder.add(total, index(term))
        return total

    def at(self, array: Any, row: Value, column: int | Value) -> Value:
        """Return the pointer to one item of a contiguous 2-D `array`."""
        row_start = self.builder.mul(row, self.builder.extract_value(array.shape, 1))
        return self.builder.gep(array.data, [self.sum_of(row_start, column)])

    def row_of_x(self, row: Value) -> Value:
        """Return the pointer to the first value of a selected `row` of X."""
        start = self.builder.load(self.builder.gep(self.starts.data, [row]))
        return self.builder.gep(self.values.data, [start])

    def read(self, registers: Registers, row: Value, column: Value, element: Any) -> Value:
        """Load values from `column` on at the pointer `row`, and transform them as `x` says."""
        builder = self.builder
        values = registers.load(builder.gep(row, [column]))
        if self.centre is not None:
            centre = registers.load(builder.gep(self.centre.data, [column]))
            values = builder.fsub(registers.cast(values, centre.type.element), centre)
        values = registers.cast(values, element)
        if self.exponent is not None:
            squares = builder.fmul(values, values)
            is_fourth_power = builder.icmp_signed("==", self.exponent, index(4))
            values = builder.select(is_fourth_power, builder.fmul(squares, squares), squares)
        if self.marks_gaps is not None:
            zeros, ones = values.type(None), values.type(1.0)
            if_gap = builder.select(self.marks_gaps, ones, zeros)
            otherwise = builder.select(self.marks_gaps, zeros, values)
            is_gap = builder.fcmp_unordered("uno", values, values)
            values = builder.select(is_gap, if_gap, otherwise)
        return values

    def column_to_prefetch(self, column: Value, group: list[Value], part: list[Value]) -> Value:
        """Return the column of X to prefetch in the next panel, while `column` is multiplied.

        Each group fetches its own share of the columns in `part`. If the first group fetched them
        all, it would wait for the memory, and the memory would be idle during the other groups.
        """
        builder, (_, _, number, n_groups), (origin, start, stop) = self.builder, group, part
        progress = self.sum_of(
            builder.mul(number, builder.sub(stop, start)), builder.sub(column, start)
        )
        # This divides by `n_groups` with a multiplication and a shift, which is far quicker.
        factor = builder.sdiv(index(1 << _FRACTION_BITS), n_groups)
        share = builder.ashr(builder.mul(progress, factor), index(_FRACTION_BITS))
        return self.sum_of(origin, start, share)

    def for_each_group_size(self, group_size: Value, emit: Callable[[int, int], None]) -> None:
        """Call ``emit(size, side)`` for every size of a group, and run the code for `group_size`.

        The tile takes `size` x `side` registers. `side` is chosen so that the processor has `side`
        more registers for values of X, and one for a vector.
        """
        for size in range(1, self.processor.max_group + 1):
            side = min(_MAX_TILE_SIDE, (self.processor.n_registers - 1) // (size + 1))
            with self.builder.if_then(self.builder.icmp_signed("==", group_size, index(size))):
                emit(size, side)

    def whole_steps(self, start: Value, stop: Value, step: int) -> Value:
        """Return how far whole steps lead from `start` without passing `stop`."""
        builder = self.builder
        return builder.sub(stop, builder.srem(builder.sub(stop, start), index(step)))

    @contextmanager
    def loop(self, start: int | Value, stop: int | Value, step: int = 1) -> Iterator[Value]:
        """Emit a loop over ``range(start, stop, step)``, and yield its variable."""
        limits = index(start), index(stop), index(step)
        with cgutils.for_range_slice(self.builder, *limits) as (variable, _):
            yield variable


@intrinsic
def max_group(typing_context: Any) -> Any:
    """Return the most vectors that a group may have on the processor that Numba compiles for."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        return index(Processor.of(context).max_group)

    return types.int64(), generate


@intrinsic
def add_left_product(
    typing_context: Any,
    x: Any,
    vectors: Any,
    sums: Any,
    row: Any,
    group: Any,
    part: Any,
) -> Any:
    """Multiply the transposed group of `vectors` (N, K) by the panel of X that begins at `row`.

    The product is added to `sums` (K, columns of the block).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        emitter = _Emitter(context, builder, signature, arguments)
        vectors, sums, row, group, part = emitter.other_arguments
        (first, group_size, _, _), (origin, start, stop) = group, part
        element, sum_of = sums.data.type.pointee, emitter.sum_of

        def emit_tile(size: int, side: int, lanes: int, column: Value) -> None:
            """The tile holds, for each of `size` vectors, `side` registers of columns."""
            registers = Registers(builder, emitter.processor, lanes)
            tile = [[registers.new_sum(element) for _ in range(side)] for _ in range(size)]
            columns = [sum_of(origin, column, k * lanes) for k in range(side)]
            columns_ahead = [
                emitter.column_to_prefetch(sum_of(column, k * lanes), group, part)
                for k in range(0, side, registers.per_cache_line(emitter.values.data))
            ]
            places = [
                [emitter.at(sums, sum_of(first, v), sum_of(column, k * lanes)) for k in range(side)]
                for v in range(size)
            ]
            for of_vector in places:  # These sums are updated once the tile is complete.
                for place in of_vector[:: registers.per_cache_line(sums.data)]:
                    registers.prefetch(place)
            with emitter.loop(row, sum_of(row, PANEL_ROWS)) as i:
                x_row, ahead = emitter.row_of_x(i), emitter.row_of_x(sum_of(i, PANEL_ROWS))
                for j in columns_ahead:
                    registers.prefetch(builder.gep(ahead, [j]))
                values = [emitter.read(registers, x_row, j, element) for j in columns]
                for v, totals in enumerate(tile):
                    factor = builder.load(emitter.at(vectors, i, sum_of(first, v)))
                    for total, value in zip(totals, values, strict=True):
                        registers.add_product(total, registers.broadcast(factor), value)
            for totals, of_vector in zip(tile, places, strict=True):
                for total, place in zip(totals, of_vector, strict=True):
                    registers.add_to_memory(builder.load(total), place)

        def emit_group(size: int, widest: int) -> None:
            """Take the widest tiles first, and finish with single registers and single columns."""
            done, full = start, emitter.processor.lanes(element)
            for side, lanes in ((widest, full), (1, full), (1, 1)):
                reached = emitter.whole_steps(done, stop, side * lanes)
                with emitter.loop(done, reached, side * lanes) as column:
                    emit_tile(size, side, lanes, column)
                done = reached

        emitter.for_each_group_size(group_size, emit_group)
        return context.get_dummy_value()

    return types.none(x, vectors, sums, types.int64, group, part), generate


@intrinsic
def add_right_product(
    typing_context: Any,
    x: Any,
    vectors: Any,
    sums: Any,
    row: Any,
    group: Any,
    part: Any,
) -> Any:
    """Multiply the panel of X that begins at `row` by the transposed group of `vectors` (K, any).

    `vectors` holds only the columns of the current block of X. The product is added to `sums`
    (N, K), in float64.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        emitter = _Emitter(context, builder, signature, arguments)
        vectors, sums, row, group, part = emitter.other_arguments
        (first, group_size, _, _), (origin, start, stop) = group, part
        element, sum_of = vectors.data.type.pointee, emitter.sum_of

        def emit_tile(size: int, rows: list[Value], lanes: int, begin: Value, end: Value) -> None:
            """The tile holds a register of partial sums for each of `size` vectors and `rows`."""
            registers = Registers(builder, emitter.processor, lanes)
            tile = [[registers.new_sum(element) for _ in rows] for _ in range(size)]
            x_rows = [emitter.row_of_x(i) for i in rows]
            rows_ahead = [emitter.row_of_x(sum_of(i, PANEL_ROWS)) for i in rows]
            in_group = [emitter.at(vectors, sum_of(first, v), 0) for v in range(size)]
            with emitter.loop(begin, end, lanes) as column:
                j = sum_of(origin, column)
                for ahead in rows_ahead:
                    registers.prefetch(builder.gep(ahead, [j]))
                values = [emitter.read(registers, x_row, j, element) for x_row in x_rows]
                for vector, totals in zip(in_group, tile, strict=True):
                    factors = registers.load(builder.gep(vector, [column]))
                    for total, value in zip(totals, values, strict=True):
                        registers.add_product(total, factors, value)
            of_group = Registers(builder, emitter.processor, size)  # a lane for each vector
            for i, of_row in zip(rows, zip(*tile, strict=True), strict=True):
                terms = registers.sums_of_lanes([builder.load(total) for total in of_row])
                terms = of_group.cast(terms, sums.data.type.pointee)
                of_group.add_to_memory(terms, emitter.at(sums, i, first))

        def emit_group(size: int, side: int) -> None:
            """Take whole registers of columns first, and then any single columns that are left."""
            lanes = emitter.processor.lanes(element)
            reached = emitter.whole_steps(start, stop, lanes)
            with emitter.loop(row, sum_of(row, PANEL_ROWS), side) as top:
                rows = [sum_of(top, k) for k in range(side)]
                emit_tile(size, rows, lanes, start, reached)
                with builder.if_then(builder.icmp_signed("<", reached, stop)):
                    emit_tile(size, rows, 1, reached, stop)

        emitter.for_each_group_size(group_size, emit_group)
        return context.get_dummy_value()

    return types.none(x, vectors, sums, types.int64, group, part), generate


@intrinsic
def widen_run(
    typing_context: Any, bits: Any, source: Any, out: Any, target: Any, count: Any
) -> Any:
    """Convert `count` float16 `bits` from position `source` on, into `out` from `target` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        bits, source, out, target, count = arguments
        bits = context.make_array(signature.args[0])(context, builder, bits).data
        out = context.make_array(signature.args[2])(context, builder, out).data
        processor, done = Processor.of(context), index(0)
        for lanes in (processor.lanes(out.type.pointee), 1):
            registers = Registers(builder, processor, lanes)
            reached = builder.sub(count, builder.srem(count, index(lanes)))
            with cgutils.for_range_slice(builder, done, reached, index(lanes)) as (j, _):
                values = registers.load(builder.gep(bits, [builder.add(source, j)]))
                registers.store(values, builder.gep(out, [builder.add(target, j)]))
            done = reached
        return context.get_dummy_value()

    return types.none(bits, types.int64, out, types.int64, types.int64), generate
