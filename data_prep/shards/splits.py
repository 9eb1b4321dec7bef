"""The three splits: by time quantile, as py-tgb makes them, at given times, or as given."""

import itertools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from data_prep.raw import RawStream
from data_prep.shards.sorting import SortedEvents
from tncn_dist.errors import DataError, UserError

USUAL_FRACTION = 0.15
_NAMES = ("training", "validation", "test")


class Splits(NamedTuple):
    train: range
    val: range
    test: range


@dataclass(frozen=True)
class SplitRule:
    """Each of the two later splits has a share of all events, or a first time in the stream's own unit."""

    val_fraction: float | None = None
    test_fraction: float | None = None
    val_from: int | None = None
    test_from: int | None = None

    def __post_init__(self) -> None:
        for name in ("val", "test"):
            fraction = getattr(self, f"{name}_fraction")
            if fraction is not None and getattr(self, f"{name}_from") is not None:
                raise UserError(f"--{name}-fraction and --{name}-from both place one split: give only one")
            if fraction is not None and not (isinstance(fraction, numbers.Real) and 0 <= float(fraction) < 1):
                raise UserError(f"--{name}-fraction must be at least 0 and below 1, not {fraction!r}")
        val, test = self.shares
        if self.val_from is None and self.test_from is None and val + test >= 1:
            raise UserError(
                f"the validation and test fractions must together be below 1; they are {val} and {test}"
            )
        if self.val_from is not None and self.test_from is not None and self.val_from >= self.test_from:
            raise UserError("--val-from must be before --test-from")

    @property
    def shares(self) -> tuple[float, float]:
        val, test = self.val_fraction, self.test_fraction
        return USUAL_FRACTION if val is None else val, USUAL_FRACTION if test is None else test


def own_splits(events: SortedEvents, stream: RawStream, shown: Callable[[int], str]) -> Splits | None:
    """The splits that the input gives, which are the ranks of its events. None if they cannot be kept."""
    spans, origin, problem = events.spans_by_rank(), stream.split_origin, None
    if not origin:
        return None
    if not stream.split_is_asked and (0 not in spans or not spans.keys() & {1, 2}):
        stream.notes.append(f"No splits were taken from {origin}, which lacks training events or later ones.")
        return None
    if -1 in spans:
        problem = f"{spans[-1].events:,} event(s) have no split there"
    elif 0 not in spans:
        problem = "no event is for training"
    for early, late in itertools.pairwise(sorted(spans.keys() - {-1})):
        if spans[early].last > spans[late].first:
            problem = (
                f"they are not in time order: the {_NAMES[late]} split begins at "
                f"{shown(spans[late].first)}, and the {_NAMES[early]} split goes on until "
                f"{shown(spans[early].last)}, so a model would see the future"
            )
    if problem and stream.split_is_asked:
        raise DataError(f"cannot take the splits from {origin}, because {problem}. Leave out --split")
    if problem:
        stream.warnings.append(
            f"The splits were made anew by time, and not taken from {origin}, because {problem}. Figures do "
            "not compare with published ones; --split none confirms it."
        )
        return None
    stream.notes.append(f"The splits were taken from {origin}; --split none makes them anew by time.")
    ends = [0, *itertools.accumulate(spans[rank].events if rank in spans else 0 for rank in range(3))]
    return Splits(*itertools.starmap(range, itertools.pairwise(ends)))


def split_by_time(events: SortedEvents, rule: SplitRule, shown: Callable[[int], str] = str) -> Splits:
    """Events of one time always share a split, so ties can make a split larger than its fraction.

    `shown` words a time for a message.
    """
    val, test = rule.shares
    if rule.test_from is not None:
        val_last = rule.test_from - 1
        before_val = events.count_until(val_last) / events.count - val
    else:
        val_last = _quantile(events, 1 - test) if test else events.last_time
        before_val = 1 - val - test
    if rule.val_from is not None:
        train_last = rule.val_from - 1
    elif before_val <= 0 and val:
        train_last = events.first_time - 1
    else:
        train_last = _quantile(events, before_val) if val else val_last
    train_end, val_end = events.count_until(train_last), events.count_until(val_last)
    splits = Splits(range(train_end), range(train_end, val_end), range(val_end, events.count))
    wanted = dict(zip(_NAMES, (True, val > 0, test > 0), strict=True))
    empty = [name for name, split in zip(wanted, splits, strict=True) if wanted[name] and not split]
    if not empty:
        return splits
    if rule.val_from is not None or rule.test_from is not None:
        raise DataError(
            f"the {empty[0]} split would be empty: the events run from {shown(events.first_time)} to "
            f"{shown(events.last_time)}, validation would start at {shown(train_last + 1)}"
            + (f" and the test at {shown(val_last + 1)}" if test else "")
            + "; move --val-from or --test-from, or pass --test-fraction 0 for no test split"
        )
    second_time = events.time_at(min(events.count_until(events.first_time), events.count - 1))
    if events.first_time == events.last_time or (test and second_time == events.last_time):
        times = "one time" if events.first_time == events.last_time else "two distinct times"
        raise DataError(
            f"the {events.count:,} events have only {times}, and each split needs a time of its own: "
            "check that the right column is read as the time (--time)"
        )
    cut = train_last if empty[0] == "validation" else val_last
    tied = events.count_until(cut) - events.count_until(cut - 1) if cut > events.first_time else train_end
    cause = f"{tied:,} of the {events.count:,} events share the time {shown(cut)}"
    raise DataError(
        f"the {empty[0]} split would be empty, because "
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
