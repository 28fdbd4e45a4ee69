"""Sparse LDL' and its selected inverse in double-double arithmetic, about 32 digits.

A number is the unevaluated sum of a high and a low double. The extra digits let a factorisation without pivoting use a
regularisation too small to show in any result. The factor is stored by columns, each with its diagonal entry first.
"""

from typing import Any

from dr_pyomo.numerics.jit import helper, kernel, product_error


@helper
def _multiply(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    product = a * b
    error = product_error(a, b, product) + (a * b_low + a_low * b)
    high = product + error
    return high, error - (high - product)


@helper
def _subtract_product(c: float, c_low: float, a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    """`c - a * b`. The errors pile up in the low part until `_tidied`, so that a long sum need not wait for them."""
    product = a * b
    product_low = product_error(a, b, product) + (a * b_low + a_low * b)
    difference = c - product
    taken = c - difference
    return difference, c_low + (((c - (difference + taken)) + (taken - product)) - product_low)


@helper
def _tidied(a: float, a_low: float) -> tuple[float, float]:
    """The same number, with all that fits in the high part."""
    high = a + a_low
    taken = high - a
    return high, (a - (high - taken)) + (a_low - taken)


@helper
def _reciprocal(a: float, a_low: float) -> tuple[float, float]:
    guess = 1.0 / a
    product = a * guess
    return guess, guess * (((1.0 - product) - product_error(a, guess, product)) - a_low * guess)


@kernel(outputs=2)
def add_products(starts: Any, entries: Any, positions: Any, values: Any, high: Any, low: Any) -> None:
    """Add the product of every pair of `entries` within a segment, at one of `positions` after another."""
    pair = 0
    for segment in range(len(starts) - 1):
        for p in range(starts[segment], starts[segment + 1]):
            for q in range(p, starts[segment + 1]):
                at, a, b = positions[pair], values[entries[p]], values[entries[q]]
                high[at], low[at] = _subtract_product(high[at], low[at], a, 0.0, -b, 0.0)
                pair += 1


@kernel(outputs=2)
def factorise(
    starts: Any, rows: Any, row_starts: Any, row_columns: Any, row_positions: Any, floor: Any, where: Any,
    high: Any, low: Any,
) -> None:  # fmt: skip
    """Overwrite the lower triangle of a quasi-definite matrix with L and D.

    `floor` is added to the diagonal. Each pivot is known to lie beyond it, and is held there against rounding.
    """
    for j in range(len(starts) - 1):
        top, end = starts[j], starts[j + 1]
        high[top], low[top] = _subtract_product(high[top], low[top], floor[j], 0.0, -1.0, 0.0)
        for p in range(top, end):
            where[rows[p]] = p
        for q in range(row_starts[j], row_starts[j + 1]):
            k, first = row_columns[q], row_positions[q]
            if high[first] != 0.0:
                b, b_low = _multiply(high[first], low[first], high[starts[k]], low[starts[k]])
                for p in range(first, starts[k + 1]):
                    at = where[rows[p]]
                    high[at], low[at] = _subtract_product(high[at], low[at], high[p], low[p], b, b_low)
        high[top], low[top] = _tidied(high[top], low[top])
        if high[top] / floor[j] < 1.0:
            high[top], low[top] = floor[j], 0.0
        b, b_low = _reciprocal(high[top], low[top])
        for p in range(top + 1, end):
            a, a_low = _tidied(high[p], low[p])
            high[p], low[p] = _multiply(a, a_low, b, b_low)


@kernel(outputs=2)
def solve(starts: Any, rows: Any, high: Any, low: Any, x: Any, x_low: Any) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    size = len(starts) - 1
    for j in range(size):
        x[j], x_low[j] = a, a_low = _tidied(x[j], x_low[j])
        if a != 0.0:
            for p in range(starts[j] + 1, starts[j + 1]):
                i = rows[p]
                x[i], x_low[i] = _subtract_product(x[i], x_low[i], high[p], low[p], a, a_low)
            b, b_low = _reciprocal(high[starts[j]], low[starts[j]])
            x[j], x_low[j] = _multiply(a, a_low, b, b_low)
    for j in range(size - 1, -1, -1):
        a, a_low = x[j], x_low[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            a, a_low = _subtract_product(a, a_low, high[p], low[p], x[rows[p]], x_low[rows[p]])
        x[j], x_low[j] = _tidied(a, a_low)


@kernel(outputs=2)
def select_inverse(starts: Any, rows: Any, high: Any, low: Any, z: Any, z_low: Any) -> None:
    """Fill `z`, given as zeros, with the inverse on the pattern of the factor (Takahashi's recurrence)."""
    for j in range(len(starts) - 2, -1, -1):
        top, end = starts[j], starts[j + 1]
        diagonal, diagonal_low = _reciprocal(high[top], low[top])
        for p in range(top + 1, end):
            # Column j's later rows are all in the column of this row, in the same order.
            at = starts[rows[p]]
            b, b_low = high[p], low[p]
            a, a_low = _subtract_product(z[p], z_low[p], z[at], z_low[at], b, b_low)
            for q in range(p + 1, end):
                while rows[at] != rows[q]:
                    at += 1
                z[q], z_low[q] = _subtract_product(z[q], z_low[q], z[at], z_low[at], b, b_low)
                a, a_low = _subtract_product(a, a_low, z[at], z_low[at], high[q], low[q])
            z[p], z_low[p] = a, a_low = _tidied(a, a_low)
            diagonal, diagonal_low = _subtract_product(diagonal, diagonal_low, a, a_low, b, b_low)
        z[top], z_low[top] = _tidied(diagonal, diagonal_low)
