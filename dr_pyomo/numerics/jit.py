"""Loops that run as plain Python until compiling them with Numba pays, so a small case never waits for Numba.

Both ways give the same bits.
"""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

_MOST_ELEMENTS_TO_INTERPRET = 40_000
_SECONDS_WORTH_COMPILING = 0.4
_SPLITTER = 2.0**27 + 1

_Function = TypeVar("_Function", bound=Callable[..., Any])
_helpers: list[Callable[..., Any]] = []
_lock = threading.Lock()


class _Budget:
    interpreted_seconds = 0.0
    knows_product_error = False


def product_error(a: float, b: float, product: float) -> float:
    """Exactly what rounding took from `a * b`, by Dekker's splitting. Compiled, it is one fused multiply-add."""
    a_high = _SPLITTER * a
    a_high -= a_high - a
    b_high = _SPLITTER * b
    b_high -= b_high - b
    a_low, b_low = a - a_high, b - b_high
    return ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


def helper(function: _Function) -> _Function:
    """Mark a function that kernels call."""
    _helpers.append(function)
    return function


def _teach_product_error() -> None:
    from numba import extending, types

    @extending.intrinsic
    def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
        signature = types.float64(types.float64, types.float64, types.float64)
        return signature, lambda context, builder, _, arguments: builder.fma(*arguments)

    @extending.overload(product_error, strict=False)
    def _(a: Any, b: Any, product: Any) -> Any:
        return lambda a, b, product: fused(a, b, -product)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba
    import numba.extending

    with _lock:
        if not _Budget.knows_product_error:
            _teach_product_error()
            _Budget.knows_product_error = True
        while _helpers:
            numba.extending.register_jitable(_helpers.pop())
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True)(function)


class Kernel:
    """A loop over flat arrays that fills its last `outputs` arguments."""

    def __init__(self, function: Callable[..., None], outputs: int) -> None:
        self.function = function
        self._outputs = outputs
        self._compiled: Callable[..., None] | None = None

    def __call__(self, *arguments: Any) -> None:
        if self._compiled is None:
            elements = sum(argument.size for argument in arguments if isinstance(argument, np.ndarray))
            if elements <= _MOST_ELEMENTS_TO_INTERPRET and _Budget.interpreted_seconds < _SECONDS_WORTH_COMPILING:
                return self.interpret(*arguments)
            self._compiled = _compiled(self.function)
        self._compiled(*arguments)

    def interpret(self, *arguments: Any) -> None:
        began = time.perf_counter()
        lists = [argument.tolist() if isinstance(argument, np.ndarray) else argument for argument in arguments]
        self.function(*lists)
        for array, filled in zip(arguments[-self._outputs :], lists[-self._outputs :], strict=True):
            array[:] = filled
        _Budget.interpreted_seconds += time.perf_counter() - began


def kernel(outputs: int) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, outputs)
