"""Two SIMD building blocks in portable LLVM: a tile of a matrix product, and of a transpose.

BLAS spends longer on a call than a small product takes, and knows nothing of a band that
wraps round a ring. These tiles keep their sums in vector registers. Only `matrices` calls them.
"""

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
        self.strides = cgutils.unpack_tuple(builder, array.strides)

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


def product_tile(height: int) -> Any:
    """Make the intrinsic for a tile of `height` rows and `TILE_BYTES` of columns at (i, j).

    It sets out[i, j] = base[i, j] + scale * sum_k a[i, k] b[(first + k) mod len(b), j], for k
    below `depth`. `base` may be None, or a vector with one number for each row. `first` may be
    None if b's rows neither shift nor wrap. The rows of `out`, `base` and `b` must be contiguous.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kinds = signature.args
        out, a, b = (_Matrix(context, builder, kinds[n], values[n]) for n in (0, 3, 4))
        first, depth, i, j = values[5:]
        scalar = context.get_value_type(kinds[0].dtype)
        vector = ir.VectorType(scalar, TILE_BYTES // out.item_bytes)
        rows = [builder.add(i, i.type(r)) for r in range(height)]
        sums = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in rows]

        def multiply_add(x: Any, y: Any, z: Any) -> Any:
            return builder.fadd(builder.fmul(x, y, flags=["contract"]), z, flags=["contract"])

        def base_of(row: Any) -> Any:
            if kinds[1] == types.none:
                return ir.Constant(vector, None)
            base = _Matrix(context, builder, kinds[1], values[1])
            if kinds[1].ndim == 1:
                return _broadcast(builder, base.load(row, j.type(0), scalar), vector)
            return base.load(row, j, vector)

        with cgutils.for_range(builder, depth) as loop:
            k = loop.index
            if kinds[5] != types.none:
                k = builder.add(first, k)
                wrapped = builder.icmp_signed(">=", k, b.shape[0])
                k = builder.select(wrapped, builder.sub(k, b.shape[0]), k)
            b_row = b.load(k, j, vector)
            for row, total in zip(rows, sums, strict=True):
                factor = _broadcast(builder, a.load(row, loop.index, scalar), vector)
                builder.store(multiply_add(factor, b_row, builder.load(total)), total)

        scale = _broadcast(builder, values[2], vector)
        for row, total in zip(rows, sums, strict=True):
            out.store(row, j, multiply_add(scale, builder.load(total), base_of(row)))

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
