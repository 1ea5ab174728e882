"""Errors as they arise in practice."""

import numpy as np

from benchmarks.real.tables import COUNTS, LOG, NORMAL, Data, Table, load, modelled

KINDS = ("wrong unit", "slipped decimal", "missing-value code", "saturation", "bad batch")
SHARES = (0.05, 0.1, 0.2)
# An error is far from so many of the ordinary fit's standard deviations on.
FAR_SDS = 10
# A saturated sensor reads so many sds above the highest fitted mean, and a bad batch so many high.
OFFSET_SDS = 13
# A batch takes at most this share of a factor's level. More is the same data as another effect.
MOST_OF_A_LEVEL = 0.4


def plant(
    table: Table, kind: str, share: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the response with errors, which rows they are in, and whether all are far.

    They go to rows in which they would be far, if there are twice as many of those as are needed.
    """
    data = load(table)
    wrong, count = _misrecorded(table, data, kind), round(share * data.y.size)
    far = abs(modelled(table, wrong) - data.mean) >= FAR_SDS * data.sd
    eligible = far if far.sum() >= 2 * count else wrong != data.y
    if kind == "bad batch":
        rows = _batch(data, eligible, count, rng)
    else:
        # A sensor saturates on high readings.
        chances = eligible * (data.y.argsort().argsort() + 1.0) ** (2 * (kind == "saturation"))
        rows = rng.choice(data.y.size, count, replace=False, p=chances / chances.sum())
    bad = np.isin(np.arange(data.y.size), rows)
    return np.where(bad, wrong, data.y), bad, bool(far[bad].all())


def _misrecorded(table: Table, data: Data, kind: str) -> np.ndarray:
    """Return what each row would hold."""
    y = data.y
    if kind == "wrong unit":
        return 1000 * y
    if kind == "slipped decimal":
        return 10 * y
    if kind == "missing-value code":
        nines = 10 ** np.ceil(np.log10(2 * abs(y).max())) - 1
        return np.full(y.size, -max(nines, 999) if table.family == NORMAL else max(nines, 999))
    if kind == "saturation":
        values = np.full(y.size, (data.mean + OFFSET_SDS * data.sd).max())
    else:
        values = modelled(table, y) + OFFSET_SDS * data.sd
    if table.family == LOG:
        return np.exp(values)
    return values.round() if table.family in COUNTS else values


def _batch(data: Data, eligible: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Return a run of consecutive rows, from a random one on."""
    room = [np.floor(MOST_OF_A_LEVEL * np.bincount(codes)) for codes in data.factors]
    rows: list[int] = []
    for row in np.roll(np.arange(data.y.size), -rng.integers(data.y.size)):
        levels = [(left, codes[row]) for left, codes in zip(room, data.factors, strict=True)]
        if len(rows) < count and eligible[row] and all(left[code] for left, code in levels):
            rows.append(row)
            for left, code in levels:
                left[code] -= 1
    return rows
