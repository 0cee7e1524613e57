"""The C++ for each of StableHLO's elementwise operations, on single numbers.

C++ leaves undefined much that StableHLO defines (https://openxla.org/stablehlo/spec). So
integers wrap by way of their unsigned type, and divisions, shifts and conversions are
guarded. Where the specification leaves a result open, these give XLA's.
"""

import numpy as np

from jaxepi._kernels.batch import Unsupported

C_TYPES = {
    np.dtype(name): c_type
    for name, c_type in {
        "bool": "bool", "float32": "float", "float64": "double",
        "int8": "i8", "int16": "i16", "int32": "i32", "int64": "i64",
        "uint8": "u8", "uint16": "u16", "uint32": "u32", "uint64": "u64",
    }.items()
}  # fmt: skip

PRELUDE = """\
typedef signed char i8; typedef short i16; typedef int i32; typedef long long i64;
typedef unsigned char u8; typedef unsigned short u16; typedef unsigned u32;
typedef unsigned long long u64;
#ifndef __CUDACC__
#include <cstring>
#include <math.h>
#define __device__
#define __popcll __builtin_popcountll
#define __clzll(x) ((x) ? __builtin_clzll(x) : 64)
template <class T> T rsqrt(T x) { return 1 / sqrt(x); }
#endif
template <class T, class S> __device__ inline T bitcast(S x) {
  T y; memcpy(&y, &x, sizeof y); return y;
}
// IEEE 754's maximum and minimum: NaN wins, and -0 is below 0.
template <class T> __device__ inline T maximum(T a, T b) {
  return a > b || a != a || (a == b && signbit(b)) ? a : b;
}
template <class T> __device__ inline T minimum(T a, T b) {
  return a < b || a != a || (a == b && signbit(a)) ? a : b;
}
// A float as the nearest integer towards zero that is in range, and NaN as 0.
template <class T, class S> __device__ inline T saturated(S x, T least, T most) {
  return x != x ? 0 : x <= (S)least ? least : x >= (S)most ? most : (T)x;
}
// An integer that sorts as the float does in IEEE 754's total order.
template <class T, class S> __device__ inline T ordered(S x, T most) {
  T bits = bitcast<T>(x); return bits < 0 ? bits ^ most : bits;
}
// A GPU has one instruction for each of these.
#if __CUDA_ARCH__ >= 800
__device__ inline float maximum(float a, float b) {
  float c; asm("max.NaN.f32 %0, %1, %2;" : "=f"(c) : "f"(a), "f"(b)); return c;
}
__device__ inline float minimum(float a, float b) {
  float c; asm("min.NaN.f32 %0, %1, %2;" : "=f"(c) : "f"(a), "f"(b)); return c;
}
__device__ inline i32 saturated(float x, i32, i32) { return __float2int_rz(x); }
__device__ inline u32 saturated(float x, u32, u32) { return __float2uint_rz(x); }
#endif
"""

# In a form, {0}, {1} and {2} are the operands. $T is their type, $S and $U are the signed
# and unsigned types of their width, and $W is an unsigned type that C++ does not promote.
_LIBRARY = {
    "abs": "fabs", "cbrt": "cbrt", "ceil": "ceil", "cosine": "cos", "exp2": "exp2",
    "exponential": "exp", "exponential_minus_one": "expm1", "floor": "floor",
    "is_finite": "isfinite", "log": "log", "log_plus_one": "log1p",
    "round_nearest_afz": "round", "round_nearest_even": "rint", "rsqrt": "rsqrt",
    "sine": "sin", "sqrt": "sqrt", "tan": "tan", "tanh": "tanh",
}  # fmt: skip
_FLOAT = {name: function + "({0})" for name, function in _LIBRARY.items()} | {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "negate": "-{0}",
    "fma": "fma({0}, {1}, {2})",
    "remainder": "fmod({0}, {1})",
    "power": "pow({0}, {1})",
    "atan2": "atan2({0}, {1})",
    "maximum": "maximum({0}, {1})",
    "minimum": "minimum({0}, {1})",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
}
_BITWISE = {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}"}
_BOOLEAN = _BITWISE | {
    "not": "!{0}",
    **dict.fromkeys(["add", "maximum"], _BITWISE["or"]),
    **dict.fromkeys(["multiply", "minimum"], _BITWISE["and"]),
}
_UNSIGNED = _BITWISE | {
    "not": "~{0}",
    "add": "($W){0} + ($W){1}",
    "subtract": "($W){0} - ($W){1}",
    "multiply": "($W){0} * ($W){1}",
    "negate": "0 - ($W){0}",
    "divide": "{1} == 0 ? ($T)-1 : {0} / {1}",
    "remainder": "{1} == 0 ? {0} : {0} % {1}",
    "maximum": "{0} > {1} ? {0} : {1}",
    "minimum": "{0} < {1} ? {0} : {1}",
    "shift_left": "($U){1} < $BITS ? ($W){0} << {1} : 0",
    "shift_right_logical": "($U){1} < $BITS ? ($U){0} >> {1} : 0",
    "shift_right_arithmetic": "($S){0} >> (($U){1} < $BITS ? {1} : $BITS - 1)",
    "popcnt": "__popcll(($U){0})",
    "count_leading_zeros": "__clzll(($U){0}) - (64 - $BITS)",
}
_SIGNED = _UNSIGNED | {
    "abs": "{0} < 0 ? 0 - ($W){0} : ($W){0}",
    "sign": "({0} > 0) - ({0} < 0)",
    # The least integer over -1 would trap.
    "divide": "{1} == 0 ? -1 : {1} == -1 ? ($T)(0 - ($W){0}) : {0} / {1}",
    "remainder": "{1} == 0 ? {0} : {1} == -1 ? 0 : {0} % {1}",
}
_FORMS = {"f": _FLOAT, "b": _BOOLEAN, "u": _UNSIGNED, "i": _SIGNED}
COMPARISONS = {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
OPERATIONS = {"select", "convert", "bitcast_convert"}.union(*_FORMS.values())


def form(name: str, operand: np.dtype, result: np.dtype) -> str:
    """Return the C++ expression for an operation, with a field for each operand.

    Beside `OPERATIONS` it takes `COMPARISONS`, and "ordered" for a float's sorting key.
    """
    if name in COMPARISONS:
        return f"{{0}} {COMPARISONS[name]} {{1}}"
    if name == "select":
        return "{0} ? {1} : {2}"
    if name == "ordered":
        return f"ordered({{0}}, {_limits(result)[1]})"
    if name == "convert":
        saturates = operand.kind == "f" and result.kind in "iu"
        return f"saturated({{0}}, {', '.join(_limits(result))})" if saturates else "{0}"
    if name == "bitcast_convert" and operand.itemsize == result.itemsize:
        return f"bitcast<{C_TYPES[result]}>({{0}})"
    if (text := _FORMS[operand.kind].get(name)) is None:
        raise Unsupported(f"{name} of {operand}")
    bits = 8 * operand.itemsize
    text = text.replace("$T", C_TYPES[operand]).replace("$W", f"u{max(bits, 32)}")
    text = text.replace("$S", f"i{bits}").replace("$U", f"u{bits}")
    return text.replace("$BITS", str(bits))


def literal(x: np.generic) -> str:
    """Return a C++ expression of exactly this value and type."""
    c_type = C_TYPES[x.dtype]
    if x.dtype.kind != "f":
        return f"(({c_type}){int(x.item()) % 2**64}ull)"
    if np.isfinite(x):
        return f"(({c_type}){float(x.item()).hex()})"
    return f"bitcast<{c_type}>({literal(x.view(f'u{x.itemsize}'))})"


def _limits(dtype: np.dtype) -> list[str]:
    limits = np.iinfo(dtype)
    return [literal(dtype.type(x)) for x in (limits.min, limits.max)]
