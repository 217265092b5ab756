"""Eight consecutive streams side by side, which one vector instruction advances together.

The numbers are those of `simstudy.numerics.random`, only sooner. Call
`uniforms` or `normals` for one stream after another, with ``lane`` counting from 0 and the same
``room``: every eighth call puts the words of the next eight streams there.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from simstudy.numerics import random
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.jit import inner_kernel, kernel

_LANES = 8
_STATE = 4 * _LANES
_SHORTEST, _LONGEST = 16, 4096
"""The lengths that use lanes. Shorter draws gain nothing, and longer ones leave the cache."""


@kernel
def new_room(length: int) -> Words:
    """A workspace for the states, and for draws of this length with words for rejections."""
    words = length + length // 24 + 16 if _SHORTEST <= length <= _LONGEST else 0
    return np.empty(_STATE + words * _LANES, np.uint64)


@inner_kernel
def uniforms(key: Words, number: int, lane: int, room: Words, out: Floats) -> None:
    if len(room) == _STATE:
        random.start_stream(room, key, number)
        random.uniforms(room, out)
        return
    place = _first_word(key, number, lane, room)
    for at in range(len(out)):
        out[at] = random.as_uniform(room[np.uint64(place + at * _LANES)])


@inner_kernel
def normals(key: Words, number: int, lane: int, room: Words, out: Floats) -> None:
    if len(room) == _STATE or not _from_words(room, _first_word(key, number, lane, room), out):
        random.start_stream(room, key, number)
        random.normals(room, out)


@inner_kernel
def _first_word(key: Words, number: int, lane: int, room: Words) -> int:
    if lane % _LANES == 0:
        for each in range(_LANES):
            for word in range(3):
                room[word * _LANES + each] = random.starting_word(key[word], number + each)
            room[3 * _LANES + each] = 1
        _fill_with_words(room)  # type: ignore[call-arg]
    return _STATE + lane % _LANES


@inner_kernel
def _from_words(room: Words, place: int, out: Floats) -> bool:
    """`random.normal` for each entry, or False if the words might run out."""
    at = 0
    while at < len(out):
        word = room[np.uint64(place)]
        x, is_accepted = random.ziggurat_point(word)
        out[np.uint64(at)] = x
        at, place = at + 1, place + _LANES
        while not is_accepted:
            if place + (len(out) - at + 2) * _LANES > len(room):
                return False
            u = random.as_uniform(room[place])
            if not random.is_in_tail(word):
                at, place = at - (not random.is_under_curve(word, x, u)), place + _LANES
                break
            second = random.as_uniform(room[place + _LANES])
            out[at - 1], is_accepted = random.tail_point(word, u, second)
            place += 2 * _LANES
    return True


@intrinsic
def _fill_with_words(typing: Any, room: Any) -> Any:
    """SFC64's step on vectors. The compiler does not find this form for a plain loop."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(room)(context, builder, arguments[0])
        word = ir.IntType(64)
        vector = ir.VectorType(word, _LANES)
        rows = builder.bitcast(array.data, vector.as_pointer())
        one, three, eleven, left, right = (vector([k] * _LANES) for k in (1, 3, 11, 24, 40))
        starts = (builder.load(builder.gep(rows, [word(at)]), align=8) for at in range(4))
        state = [cgutils.alloca_once_value(builder, start) for start in starts]
        stop = builder.udiv(array.nitems, word(_LANES))
        with cgutils.for_range(builder, stop, start=word(4)) as loop:
            a, b, c, counter = map(builder.load, state)
            result = builder.add(builder.add(a, b), counter)
            builder.store(result, builder.gep(rows, [loop.index]), align=8)
            rotated = builder.or_(builder.shl(c, left), builder.lshr(c, right))
            builder.store(builder.xor(b, builder.lshr(b, eleven)), state[0])
            builder.store(builder.add(c, builder.shl(c, three)), state[1])
            builder.store(builder.add(rotated, result), state[2])
            builder.store(builder.add(counter, one), state[3])
        return context.get_dummy_value()

    return types.void(room), write
