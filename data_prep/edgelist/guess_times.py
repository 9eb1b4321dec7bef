"""Which columns hold the time. It is dates or Unix times, or else numbers that rise or spread."""

import itertools
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from data_prep.edgelist import calendar, columns, looks, names, times
from data_prep.edgelist.guessing import MOST_COMPARED, Guess, Guesser, Option, prefer
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.table import Column
from tncn_dist.errors import DataError


class TimeGuesser(Guesser):
    _taken: Collection[int] = ()  #: Columns that have another use.

    def by_name(self, free: list[int], needed: bool) -> Guess | None:
        usual = [index for index in free if names.role_of(self.names[index]) == "time"]
        if not usual and not needed:
            return None
        groups = calendar.named_groups(self.table, free)
        days = [group for group in groups if len(group) > 2]
        dated = [index for index in free if self[index].is_dates]
        self._taken = set(range(len(self.names))) - set(free)
        if not (dated or usual):
            dated = [
                i for i in free if looks.are_compact_dates(self[i].cells) and not names.is_id(self.names[i])
            ]
            if dated and any(self._is_running_time(i) for i in free if i not in dated):
                dated = [i for i in dated if self[i].rises]  # The others may be days of birth.
        unix = [i for i in free if names.tells_time(self.names[i]) and self[i].is_unix and i not in dated]
        # Under a usual name, weekdays or bare times of day are still no times.
        named = self._whole_times([index for index in usual if self[index].may_be_times])
        if any(index in group for group in days for index in usual):  # A day belongs with its month and year.
            apart = [option for option in named if not any(option[0] in group for group in days)]
            return self._one_time(
                [*apart, *self._whole_times([i for i in dated + unix if i not in usual]), *days]
            )
        if len(named) == 1:
            return self._named_time(named[0], free, self._whole_times(dated + unix))
        if not named and len(only := self._whole_times(dated)) == 1:
            others = [[index] for index in unix if not self._agree(only[0], [index])]
            doubt = f"{self.shown(others[0])} holds other times" if others else None
            return Guess([*only, *others], doubt=doubt)
        numbers = [i for i in free if self[i].is_numbers and names.role_of(self.names[i]) is None]
        plain = [i for i in numbers if not names.is_id(self.names[i]) and not names.is_measure(self.names[i])]
        counts = [i for i in numbers if names.counts_time(self.names[i]) or names.tells_time(self.names[i])]
        for options in (
            named,
            self._whole_times(sorted(dated + unix)),
            days,
            [[index] for index in usual],  # The error will say that these are no times.
            [
                [index]
                for index in plain
                if self[index].is_unix and (self[index].rises or self[index].spreads)
            ],
            groups,
            [[index] for index in counts if self[index].rises or names.counts_time(self.names[index])],
        ):
            if options:
                return self._one_time(options)
        return Guess([[index] for index in self._likeliest_times(counts or numbers)], is_open=True)

    def _is_running_time(self, index: int) -> bool:
        name, own = self.names[index], self[index]
        return (own.is_unix and (names.tells_time(name) or own.rises)) or (
            names.counts_time(name) and own.rises
        )

    def _whole_times(self, firsts: list[int]) -> list[Option]:
        options = [calendar.with_clock(self.table, index, self._taken) for index in firsts]
        return [option for option in options if not any(option[0] in other[1:] for other in options)]

    def _named_time(self, chosen: Option, free: list[int], others: list[Option]) -> Guess:
        own = self[chosen[0]]
        months = [i for i in free if names.calendar_unit(self.names[i])[0] in ("month", "year")]
        if months and names.calendar_unit(self.names[chosen[0]])[0] == "day" and own.is_numbers:
            if not own.rises or max(own.numbers) <= 31:
                return Guess([chosen, [*months[:2], *chosen]], doubt="it seems to be only a part of the date")
        elif own.is_numbers and own.is_telling and not (own.is_unix or own.rises) and len(own.distinct) > 1:
            is_compact = all(len(cell) in (8, 12, 14) and cell[:2] in ("19", "20") for cell in own.filled)
            if others and not is_compact:
                doubt = f"its numbers do not rise, as if durations, and {self.shown(others[0])} holds times"
                return Guess([chosen, *others], doubt=doubt)
        return Guess([chosen], is_usual=True)

    def _one_time(self, options: list[Option]) -> Guess:
        """Of a start and an end the start, and of one moment that is written twice the finer form."""
        starts = prefer(options, lambda option: names.is_first_time(self.names[option[0]]))
        ends = [option for option in options if option not in starts]
        if len(starts) == 1 and all(self._agree(starts[0], end, before=True) for end in ends):
            return Guess([*starts, *ends])
        if all(self._agree(options[0], other) for other in options[1:]):
            return Guess(sorted(starts, key=lambda option: -len(np.unique(self._seconds(option)))))
        return Guess([*starts, *ends], is_open=True)

    def _agree(self, one: Option, other: Option, before: bool = False) -> bool:
        """Whether most rows give one moment, but for a zone or a clock; with `before`, a start and end."""
        gaps = self._seconds(other) - self._seconds(one)
        most = 30 if before else 1.5
        return 10 * int(np.count_nonzero((gaps >= -1.5 * 86400) & (gaps <= most * 86400))) > 8 * len(gaps)

    def _seconds(self, option: Option) -> np.ndarray:
        """The first rows as Unix seconds; NaN where they are not that."""
        seconds = self.tried(option)
        return np.full(len(self.table.sample[0]), np.nan) if seconds is None else seconds

    def tried(self, option: Option) -> np.ndarray | None:
        """Likewise, or None if the first rows are refused as times."""
        rows = list(zip(*(self.table.sample[index] for index in option), strict=True))
        filled, seconds = np.array([all(row) for row in rows], bool), np.full(len(rows), np.nan)
        parts = [Column(pa.array(self[i].cells, pa.string()), "", "", filled).where(filled) for i in option]
        if not filled.any():
            return None
        try:
            column, numbers = calendar.joined(parts, calendar.units(self.table, option)), NumberReader()
            survey = times.Survey(None, numbers, "mdy")
            survey.add(column)
            if (reading := survey.result()).unit != "ticks":
                seconds[filled] = times.convert(column, reading, -times.DIGITS[reading.unit], numbers)
        except DataError:
            return None
        return seconds

    def _likeliest_times(self, indices: list[int]) -> list[int]:
        def merit(index: int) -> tuple[bool, ...]:
            own = self[index]
            return (
                own.is_dates,
                own.is_unix,
                not own.is_row_numbers,
                own.rises,
                not own.is_fractions,
                own.spreads,
            )

        return sorted(indices, key=merit)[::-1]

    def by_place(self, free: list[int], ids_missing: int) -> Guess:
        """Without a header."""
        if columns.konect_kind(self.table):
            if len(self.names) < 4:
                raise DataError(
                    f"{self.table.label} is a KONECT network without times, which go in a fourth column"
                )
            return Guess([[3]], is_usual=True)
        dated = [index for index in free if self[index].is_dates]
        marked = dated + [index for index in free if self[index].is_unix]
        rest = free[ids_missing:]
        if len(rest) == 1 and (not marked or rest[0] in marked):
            return self._last_as_time(free) if len(free) == 3 and not marked else Guess([rest])
        numbers = [index for index in free if self[index].is_numbers and not self[index].is_row_numbers]
        rising = [index for index in numbers if self[index].rises]
        if len(marked) > 1:  # Long ids look like Unix times, but they repeat.
            marked = prefer(marked, lambda i: i in dated or self[i].spreads or not self[i].is_telling)
        if (
            len(marked) > 1
            and (guess := self._one_time(self._whole_times(marked))).options
            and not guess.is_open
        ):
            return guess
        if len(marked) == 1:
            own = self[marked[0]]
            others = [[index] for index in rising if self[index].spreads and not (own.is_dates or own.rises)]
            if (
                own.is_dates
                or marked[0] in rest
                or (own.spreads and not others)
                or self._leads(marked[0], free)
            ):
                doubt = f"it does not rise, and {self.shown(others[0])} does" if others else None
                return Guess([*self._whole_times(marked), *others], doubt=doubt)
        spread = [option for index in free if (option := calendar.unnamed_group(self.table, index))]
        if not marked and len(spread) == 1:
            return Guess(spread)
        if not marked and len(rising) == 1 and self._leads(rising[0], free):
            return Guess([rising])
        if not marked and len(rising) == 1 and rising[0] in rest and not any(self[i].spreads for i in rest):
            return Guess([rising], doubt="all that speaks for it is that it rises, and follows the ids")
        return Guess([[index] for index in self._likeliest_times(dated + numbers or rest)], is_open=True)

    def _leads(self, index: int, free: list[int]) -> bool:
        """Whether the file is sorted by this column, and not because it holds the sources."""
        others = [self[other] for other in free[:MOST_COMPARED] if other != index]
        pairs = itertools.combinations([one for one in others if one.may_be_ids and not one.is_label], 2)
        own = self[index]
        return own.rises and (
            own.spreads or any(a.avoids(b) and a.likeness(b) > own.likeness(a) + 0.2 for a, b in pairs)
        )

    def _last_as_time(self, free: list[int]) -> Guess:
        """Three columns, and none of dates or Unix times."""
        last = self[free[2]]
        for index, third in (free[:2], free[1::-1]):
            own, other = self[index], self[third]
            if not (own.is_numbers and own.is_telling):
                continue
            last_is_ids = last.likeness(other) > own.likeness(other) + 0.2
            if not last.is_numbers or (last_is_ids and not last.rises and self._leads(index, free)):
                if own.rises or own.spreads or not other.is_numbers:
                    return Guess([[index]], is_open=not last.is_numbers and not self._leads(index, free))
            elif own.rises and not last.rises and (own.spreads or not last.spreads):
                return Guess([free[2:], [index]], doubt=f"it does not rise, and {self.shown([index])} does")
            elif len(own.distinct) > len(last.distinct) and (
                last_is_ids or (own.spreads and not last.spreads and (own.rises or not last.rises))
            ):
                doubt = f"its values repeat like ids, more than those of {self.shown([index])}"
                return Guess([free[2:], [index]], doubt=doubt)
        return Guess([free[2:]])
