"""SIMD building blocks in portable LLVM: tiles of matrix products, and of a transpose.

BLAS spends longer on a call than a small product takes, and knows nothing of a band that
wraps round a ring. These tiles keep their sums in vector registers.
"""

import copy
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

TILE_BYTES = 64
TRANSPOSE_TILE = 4


class _Matrix:
    """Emits loads and stores for a Numba array. A vector counts as one column."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.builder = builder
        self.data = array.data
        self.item_bytes = kind.dtype.bitwidth // 8
        self.shape = cgutils.unpack_tuple(builder, array.shape)
        self.strides = list(cgutils.unpack_tuple(builder, array.strides))
        if kind.layout == "C":  # A constant stride costs no register.
            self.strides[-1] = self.strides[-1].type(self.item_bytes)

    def at(self, index: Any) -> "_Matrix":
        """One matrix of a stack."""
        part = copy.copy(self)
        part.data = self._address(index, index.type(0), ir.IntType(8))
        part.shape, part.strides = self.shape[1:], self.strides[1:]
        return part

    def _address(self, row: Any, column: Any, kind: Any) -> Any:
        build = self.builder
        offset = build.add(build.mul(row, self.strides[0]), build.mul(column, self.strides[-1]))
        start = build.bitcast(self.data, ir.IntType(8).as_pointer())
        return build.bitcast(build.gep(start, [offset]), kind.as_pointer())

    def load(self, row: Any, column: Any, kind: Any) -> Any:
        return self.builder.load(self._address(row, column, kind), align=self.item_bytes)

    def store(self, row: Any, column: Any, value: Any) -> None:
        self.builder.store(value, self._address(row, column, value.type), align=self.item_bytes)


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(left, right, mask)


def _broadcast(builder: Any, scalar: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * vector.count)


def _wrapped(builder: Any, index: Any, size: Any) -> Any:
    return builder.select(builder.icmp_signed(">=", index, size), builder.sub(index, size), index)


def _keep_rolled(builder: Any) -> None:
    """Keep the loop that has just ended from being unrolled, which would spill its sums."""
    module, blocks = builder.module, builder.function.blocks
    latch = [block for block in blocks if block.name.startswith("for.body")][-1]
    loop = module.add_metadata([f"loop {len(module.metadata)}"])
    loop.operands = loop, module.add_metadata(["llvm.loop.unroll.disable"])
    latch.terminator.set_metadata("llvm.loop", loop)


class _Sums:
    """A tile of `height` rows from row i, and `TILE_BYTES` of columns, held in registers."""

    def __init__(self, context: Any, builder: Any, dtype: Any, height: int, i: Any) -> None:
        self.builder = builder
        self.scalar = context.get_value_type(dtype)
        self.vector = ir.VectorType(self.scalar, 8 * TILE_BYTES // dtype.bitwidth)
        self.zero = ir.Constant(self.vector, None)
        self.rows = [builder.add(i, i.type(r)) for r in range(height)]
        self.totals = [cgutils.alloca_once_value(builder, self.zero) for _ in self.rows]

    def multiply_add(self, scalar: Any, vector: Any, addend: Any) -> Any:
        factor = _broadcast(self.builder, scalar, self.vector)
        product = self.builder.fmul(factor, vector, flags=["contract"])
        return self.builder.fadd(product, addend, flags=["contract"])

    def add(self, a: _Matrix, column: Any, b_row: Any) -> None:
        """Add the outer product of a column of `a` and `b_row`."""
        for row, total in zip(self.rows, self.totals, strict=True):
            factor = a.load(row, column, self.scalar)
            self.builder.store(self.multiply_add(factor, b_row, self.builder.load(total)), total)

    def first_lanes(self, vector: Any, count: Any) -> Any:
        """`vector`, with zeros after its first `count` lanes."""
        build, numbers = self.builder, ir.VectorType(ir.IntType(32), self.vector.count)
        limit = _broadcast(build, build.trunc(count, numbers.element), numbers)
        kept = build.icmp_signed("<", ir.Constant(numbers, list(range(numbers.count))), limit)
        return build.select(kept, vector, self.zero)


def product_tile(height: int, width: int = 1) -> Any:
    """Make the intrinsic for `width` tiles side by side, of `height` rows, from (i, j).

    It sets out[i, j] = base[i, j] + scale * sum_k a[i, k] b[(first + k) mod len(b), j], for k
    below `depth`. `base` may be None, or a vector with one number for each row. `first` may be
    None if b's rows neither shift nor wrap. The rows of `out`, `base` and `b` must be contiguous.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds = signature.args
        out, a, b = (_Matrix(context, builder, kinds[n], values[n]) for n in (0, 3, 4))
        first, depth, i, j = values[5:]
        tiles = [_Sums(context, builder, kinds[0].dtype, height, i) for _ in range(width)]
        columns = [builder.add(j, j.type(n * tile.vector.count)) for n, tile in enumerate(tiles)]

        def base_of(sums: _Sums, row: Any, column: Any) -> Any:
            if kinds[1] == types.none:
                return sums.zero
            base = _Matrix(context, builder, kinds[1], values[1])
            if kinds[1].ndim == 1:
                return _broadcast(builder, base.load(row, j.type(0), sums.scalar), sums.vector)
            return base.load(row, column, sums.vector)

        with cgutils.for_range(builder, depth) as loop:
            k = loop.index
            if kinds[5] != types.none:
                k = _wrapped(builder, builder.add(first, k), b.shape[0])
            for sums, column in zip(tiles, columns, strict=True):
                sums.add(a, loop.index, b.load(k, column, sums.vector))
        _keep_rolled(builder)
        for sums, column in zip(tiles, columns, strict=True):
            for row, total in zip(sums.rows, sums.totals, strict=True):
                scaled = sums.multiply_add(
                    values[2], builder.load(total), base_of(sums, row, column)
                )
                out.store(row, column, scaled)

    @intrinsic
    def tile(
        _: Any,
        out: Any,
        base: Any,
        scale: Any,
        a: Any,
        b: Any,
        first: Any,
        depth: Any,
        i: Any,
        j: Any,
    ) -> Any:
        shift = first if first == types.none else types.intp
        return types.void(out, base, out.dtype, a, b, shift, *[types.intp] * 3), emit

    return tile


def band_tile(height: int) -> Any:
    """Make the intrinsic for a tile of a product with a band b (sites, q, ·), at (i, j).

    With `span` = (site, count, q, column, columns), it sets

        out[i, j] = sum_d sum_k a[i, d q + k] b[(site + d) mod sites, k, column − d q]

    for d below `count` and k below q. Past its first `columns`, the tile is zero.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, a, b = (_Matrix(context, builder, signature.args[n], values[n]) for n in range(3))
        site, count, q, column, columns = cgutils.unpack_tuple(builder, values[3])
        i, j = values[4:]
        sums = _Sums(context, builder, signature.args[0].dtype, height, i)
        with cgutils.for_range(builder, count) as blocks:
            shift = builder.mul(blocks.index, q)
            block = b.at(_wrapped(builder, builder.add(site, blocks.index), b.shape[0]))
            with cgutils.for_range(builder, q) as loop:
                b_row = block.load(loop.index, builder.sub(column, shift), sums.vector)
                sums.add(a, builder.add(shift, loop.index), b_row)
            _keep_rolled(builder)
        for row, total in zip(sums.rows, sums.totals, strict=True):
            out.store(row, j, sums.first_lanes(builder.load(total), columns))

    @intrinsic
    def tile(_: Any, out: Any, a: Any, b: Any, span: Any, i: Any, j: Any) -> Any:
        return types.void(out, a, b, types.UniTuple(types.intp, 5), types.intp, types.intp), emit

    return tile


def _outer_tile(
    _: Any, out: Any, scale: Any, a: Any, b: Any, rows: Any, columns: Any, j: Any
) -> Any:
    """Add scale * a[i] b[j] to out[i, j], for i below `rows` and j below `columns`, in a tile."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, a, b = (_Matrix(context, builder, signature.args[n], values[n]) for n in (0, 2, 3))
        rows, columns, j = values[4:]
        tile = _Sums(context, builder, signature.args[0].dtype, 0, j)
        scaled = tile.multiply_add(values[1], b.load(j.type(0), j, tile.vector), tile.zero)
        scaled = tile.first_lanes(scaled, builder.sub(columns, j))
        with cgutils.for_range(builder, rows) as loop:
            factor = a.load(j.type(0), loop.index, tile.scalar)
            before = out.load(loop.index, j, tile.vector)
            out.store(loop.index, j, tile.multiply_add(factor, scaled, before))

    return types.void(out, out.dtype, a, b, *[types.intp] * 3), emit


def _lanes_of(_: Any, array: Any) -> Any:
    """A tile's row holds this many numbers. Unlike `itemsize`, it is a constant."""
    lanes = 8 * TILE_BYTES // array.dtype.bitwidth
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, lanes)


def _copy_tile(_: Any, out: Any, source: Any, i: Any, j: Any) -> Any:
    """Copy `TILE_BYTES` of row i, from column j on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, source = (_Matrix(context, builder, signature.args[n], values[n]) for n in (0, 1))
        scalar = context.get_value_type(signature.args[0].dtype)
        vector = ir.VectorType(scalar, TILE_BYTES // out.item_bytes)
        i, j = values[2:]
        out.store(i, j, source.load(i, j, vector))

    if out.dtype != source.dtype:
        return None
    return types.void(out, source, types.intp, types.intp), emit


def _transpose_tile(_: Any, out: Any, source: Any, i: Any, j: Any) -> Any:
    """Set out[j:j+4, i:i+4] = source[i:i+4, j:j+4].T."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, source = (_Matrix(context, builder, signature.args[n], values[n]) for n in (0, 1))
        i, j = values[2:]
        vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), TRANSPOSE_TILE)
        rows = [source.load(builder.add(i, i.type(r)), j, vector) for r in range(TRANSPOSE_TILE)]
        pairs = [
            [_shuffle(builder, rows[r], rows[r + 1], order) for r in (0, 2)]
            for order in ([0, 4, 2, 6], [1, 5, 3, 7])
        ]
        for column in range(TRANSPOSE_TILE):
            order = [0, 1, 4, 5] if column < 2 else [2, 3, 6, 7]
            upper, lower = pairs[column % 2]
            out.store(builder.add(j, j.type(column)), i, _shuffle(builder, upper, lower, order))

    return types.void(out, source, types.intp, types.intp), emit


transpose_tile: Any = intrinsic(_transpose_tile)
outer_tile: Any = intrinsic(_outer_tile)
copy_tile: Any = intrinsic(_copy_tile)
lanes_of: Any = intrinsic(_lanes_of)
