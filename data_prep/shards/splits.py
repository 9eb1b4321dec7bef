"""Training, validation and test splits by time quantile, as py-tgb makes them."""

import math
from typing import NamedTuple

import numpy as np

from data_prep.shards.sorting import SortedEvents
from tncn_dist.errors import DataError, UserError


class Splits(NamedTuple):
    train: range
    val: range
    test: range


def check_fractions(val_fraction: float, test_fraction: float) -> None:
    if not (val_fraction > 0 and test_fraction > 0 and val_fraction + test_fraction < 1):
        raise UserError(
            "the validation and test fractions must each be above 0, and together below 1; "
            f"they are {val_fraction} and {test_fraction}"
        )


def split_by_time(events: SortedEvents, val_fraction: float, test_fraction: float) -> Splits:
    """Events of one time always share a split, so ties can make a split larger than its fraction."""
    cuts = [_quantile(events, share) for share in (1 - val_fraction - test_fraction, 1 - test_fraction)]
    train_end, val_end = (events.count_until(cut) for cut in cuts)
    if train_end < val_end < events.count:
        return Splits(range(train_end), range(train_end, val_end), range(val_end, events.count))
    if events.time_at(min(events.count_until(events.first_time), events.count - 1)) == events.last_time:
        times = "one time" if events.first_time == events.last_time else "two distinct times"
        raise DataError(
            f"the {events.count:,} events have only {times}, and three splits need at least three: "
            "check that the right column is read as the time (--time)"
        )
    empty, cut = ("validation", cuts[0]) if train_end == val_end else ("test", cuts[1])
    tied = events.count_until(cut) - events.count_until(cut - 1) if cut > events.first_time else train_end
    cause = f"{tied:,} of the {events.count:,} events share the time {cut}"
    raise DataError(
        f"the {empty} split would be empty, because "
        f"{cause if tied > 1 else f'{events.count:,} events are too few'}: "
        "give more events or finer times, or raise --val-fraction or --test-fraction"
    )


def _quantile(events: SortedEvents, share: float) -> int:
    """The floor of `np.quantile(times, share)`, with NumPy's own rounding, from two order statistics."""
    position = (events.count - 1) * share
    below = math.floor(position)
    low, high = events.time_at(below), events.time_at(min(below + 1, events.count - 1))
    if max(abs(low), abs(high)) > 2**53:  # Floats would merge neighbouring times.
        return high if position - below > 1 - 1e-7 else low
    return math.floor(np.quantile([low, high], position - below))
