"""Compiling routines with Numba, and an exp and a log that the compiler can vectorise."""

import inspect
import math
import sys
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, is_jitted

# Enough to vectorise sums. "nnan" and "ninf" would let the compiler drop the tests that keep
# indices in bounds.
FASTMATH = frozenset({"arcp", "contract", "nsz", "reassoc"})
# Numba checks signed indices for wrap-around, which slows loops and stops their vectorisation.
index = np.uint64
# exp is a normal number between minus and plus this.
EXP_RANGE = 708.0
# Taylor's series for exp, highest power first: good to 1e-14 within ±log(2)/2.
EXP_SERIES = np.array([1 / math.factorial(power) for power in range(11, -1, -1)])
# The series of log((1 + z)/(1 − z))/z in z², good to 1e-16 for arguments from √½ to √2.
LOG_SERIES = np.array([2 / (2 * power + 1) for power in range(9, -1, -1)])
_BITS_OF_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
# A share below exp(−300) is dropped, so that a product of two is never a slow subnormal.
LEAST_LOG_SHARE = -300.0


@cache
def source_of(module: str) -> str:
    """Return the source of a module that has been imported."""
    return inspect.getsource(sys.modules[module])


def fingerprint(function: Callable[..., Any]) -> str:
    """Hash all that is compiled into a function: its module, its callees' and its constants."""
    parts = [function.__qualname__, source_of(function.__module__), source_of(__name__)]
    package = function.__module__.partition(".")[0]
    for name, value in function.__globals__.items():
        if is_jitted(value) or inspect.isfunction(value):
            home = value.__module__
            if home != function.__module__ and home.partition(".")[0] == package:
                parts.append(fingerprint(value.py_func) if is_jitted(value) else source_of(home))
        elif name.isupper() and isinstance(value, int | float | np.ndarray):
            parts.append(f"{name}={np.asarray(value).tolist()}")
    return sha256("\n".join(parts).encode()).hexdigest()


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function with Numba on first use, and keep the result in Numba's cache.

    Division by zero gives inf or NaN. Indices are not checked: test a float with a comparison that
    NaN fails before making an index of it.
    """
    options: Any = {"fastmath": set(FASTMATH), "error_model": "numpy", "nogil": True}
    # The cache goes by the name and the file's date, and would miss a change in another file.
    function.__qualname__ += f"_{fingerprint(function)[:16]}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to, so each process compiles anew
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a small helper of routines, which is compiled into its callers."""
    return numba.njit(fastmath=set(FASTMATH), error_model="numpy", forceinline=True)(function)


def inlined_in_order(function: Callable[..., Any]) -> Any:
    """Mark a helper whose products stay in range only in the order in which they are written."""
    return numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)(function)


@intrinsic
def _float_from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@inlined
def exp(y: float) -> float:
    """Return exp(y) for y up to ``EXP_RANGE``. Below its negative, and for NaN, it is 3e-308."""
    y = y if y > -EXP_RANGE else -EXP_RANGE
    power = np.floor(y * (1 / math.log(2)) + 0.5)
    rest = y - power * math.log(2)
    series = 0.0
    for k in range(12):
        series = series * rest + EXP_SERIES[k]
    return series * _float_from_bits((np.int32(power) + 1023) << 52)  # type: ignore[call-arg]


@intrinsic
def _bits_of_float(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@inlined
def log(x: float) -> float:
    """Return log(x) for a positive normal number, and nonsense for any other."""
    bits = _bits_of_float(x)  # type: ignore[call-arg]
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = _float_from_bits(bits - (power << 52))  # type: ignore[call-arg]
    z, series = (mantissa - 1) / (mantissa + 1), 0.0
    for k in range(10):
        series = series * z * z + LOG_SERIES[k]
    return z * series + np.int32(power) * math.log(2)


@inlined
def share(y: float) -> float:
    """Return exp(y) for a term less the largest of its sum: zero far down, and NaN for NaN."""
    small = 0.0 if y <= LEAST_LOG_SHARE else y
    value = exp(y if y > LEAST_LOG_SHARE else 0.0)
    return value if y > LEAST_LOG_SHARE else small
