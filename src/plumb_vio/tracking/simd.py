"""Bilinear interpolation of eight pixels at once, for kernels to call.

Numba does not vectorize loops this short, so these are written in LLVM's portable vector operations. They check no
bounds. Images are C-contiguous uint8; `out` is C-contiguous float32, and `at` an index into it as if it were flat.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
_INT = ir.IntType(32)
_INDEX = ir.IntType(64)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


class _Lanes:
    """The few vector operations that both intrinsics need."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        self.image, self.out = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1))
        self.at = arguments[2]
        self.height, self.width = (builder.extract_value(self.image.shape, i) for i in (0, 1))

    def broadcast(self, scalar: Any) -> Any:
        first = self.builder.insert_element(ir.VectorType(scalar.type, LANES)(ir.Undefined), scalar, _INT(0))
        return self.builder.shuffle_vector(first, first, _INTS([0] * LANES))

    def load(self, offset: Any, kind: Any) -> Any:
        pointer = self.builder.bitcast(self.builder.gep(self.image.data, [offset]), kind.as_pointer())
        return self.builder.load(pointer, align=1)

    def lerp(self, first: Any, second: Any, share: Any) -> Any:
        b = self.builder
        fast = ("contract",)
        return b.fadd(first, b.fmul(b.fsub(second, first), share, flags=fast), flags=fast)

    def store(self, corners: list[Any], across: Any, down: Any) -> None:
        """Blend integer vectors of the upper left, upper right, lower left and lower right pixels."""
        a, b, c, d = (self.builder.uitofp(corner, _FLOATS) for corner in corners)
        pointer = self.builder.bitcast(self.builder.gep(self.out.data, [self.at]), _FLOATS.as_pointer())
        self.builder.store(self.lerp(self.lerp(a, b, across), self.lerp(c, d, across), down), pointer, align=4)


@intrinsic
def _shifted_row(_: Any, image: Any, out: Any, at: Any, column: Any, row: Any, across: Any, down: Any) -> Any:
    """The pixels from (column + across, row + down) rightwards. Reads 9 columns and 2 rows."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _Lanes(context, builder, signature, arguments)
        upper = builder.add(builder.mul(arguments[4], lanes.width), arguments[3])
        offsets = [builder.add(start, _INDEX(i)) for start in (upper, builder.add(upper, lanes.width)) for i in (0, 1)]
        corners = [lanes.load(offset, ir.VectorType(ir.IntType(8), LANES)) for offset in offsets]
        lanes.store(corners, lanes.broadcast(arguments[5]), lanes.broadcast(arguments[6]))

    return types.void(image, out, *[types.int64] * 3, types.float32, types.float32), generate


@intrinsic
def _slanted_row(_: Any, image: Any, out: Any, at: Any, u: Any, v: Any, du: Any, dv: Any) -> Any:
    """The pixels at (u + i du, v + i dv), each held inside the image."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _Lanes(context, builder, signature, arguments)
        wholes = []
        fractions = []
        for start, stride, size in (
            (arguments[3], arguments[5], lanes.width),
            (arguments[4], arguments[6], lanes.height),
        ):
            x = builder.fadd(lanes.broadcast(start), builder.fmul(lanes.broadcast(stride), _FLOATS(list(range(LANES)))))
            limit = lanes.broadcast(builder.fsub(builder.sitofp(size, ir.FloatType()), ir.FloatType()(1.01)))
            x = builder.select(builder.fcmp_ordered(">", x, _FLOATS(None)), x, _FLOATS(None))  # NaN becomes 0 too
            x = builder.select(builder.fcmp_ordered("<", x, limit), x, limit)
            wholes.append(builder.fptosi(x, _INTS))
            fractions.append(builder.fsub(x, builder.sitofp(wholes[-1], _FLOATS)))
        offsets = builder.add(builder.mul(wholes[1], lanes.broadcast(builder.trunc(lanes.width, _INT))), wholes[0])
        corners = []
        for below in (_INDEX(0), lanes.width):
            pairs = ir.VectorType(ir.IntType(16), LANES)(ir.Undefined)  # a pixel and its right neighbour, in one read
            for lane in range(LANES):
                offset = builder.add(builder.zext(builder.extract_element(offsets, _INT(lane)), _INDEX), below)
                pairs = builder.insert_element(pairs, lanes.load(offset, ir.IntType(16)), _INT(lane))
            pairs = builder.zext(pairs, _INTS)
            corners += [builder.and_(pairs, _INTS([255] * LANES)), builder.lshr(pairs, _INTS([8] * LANES))]
        lanes.store(corners, *fractions)

    return types.void(image, out, types.int64, *[types.float32] * 4), generate


# Callers do not pass an intrinsic's first parameter, which a type checker cannot know.
shifted_row: Any = _shifted_row
slanted_row: Any = _slanted_row
