"""Short convolutions for kernels. LLVM leaves loops of a dozen steps scalar, so this spells out
the vectors."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from braggdip._helpers.arrays import Array

LANES = 16


@intrinsic
def _correlate(
    _: Any, out: Any, at: Any, taps: Any, first: Any, count: Any, line: Any, start: Any, step: Any
) -> Any:
    return types.none(out, at, taps, first, count, line, start, step), _in_vectors


def _in_numpy(
    out: Array, at: int, taps: Array, first: int, count: int, line: Array, start: int, step: int
) -> None:
    places = start + step * np.c_[:count] + np.arange(LANES)
    out.ravel()[at : at + LANES] = taps.ravel()[first : first + count] @ line.ravel()[places]


# The arrays are contiguous float32, and in vectors no bound is checked.
correlate: Any = _in_numpy if vars(config)["DISABLE_JIT"] else _correlate


def _in_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    out, at, taps, first, count, line, start, step = (
        context.make_array(kind)(context, builder, value).data
        if isinstance(kind, types.Array)
        else context.cast(builder, value, kind, types.intp)
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    vector, places = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)

    def lanes_from(data: Any, index: Any) -> Any:
        return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

    total = cgutils.alloca_once_value(builder, vector(None))
    with cgutils.for_range(builder, count) as loop:
        tap = builder.load(builder.gep(taps, [builder.add(first, loop.index)]))
        tap = builder.insert_element(vector(None), tap, ir.IntType(32)(0))
        place = lanes_from(line, builder.add(start, builder.mul(step, loop.index)))
        term = builder.fmul(
            builder.shuffle_vector(tap, tap, places(None)), builder.load(place, align=4)
        )
        builder.store(builder.fadd(builder.load(total), term), total)
    builder.store(builder.load(total), lanes_from(out, at), align=4)
    return context.get_dummy_value()
