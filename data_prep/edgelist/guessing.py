"""Which columns hold the times and the nodes, where nobody has said so.

A convention proposes: the usual names, or without a header the order source, destination, time. The values
then bear it out, cast doubt on it, or decide where it is silent. A time rises or spreads; ids repeat, and
are neither fractions nor a handful of labels.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa

from data_prep.edgelist import calendar, columns, names, times
from data_prep.edgelist.looks import Profile
from data_prep.edgelist.numbers import NumberReader
from data_prep.edgelist.table import Column, InputTable
from tncn_dist.errors import DataError

Option = list[int]  #: The columns of a time, or a source and a destination.
Item = TypeVar("Item")
_MOST_COMPARED = 40  #: Columns that are compared in pairs.


@dataclass(frozen=True)
class Guess:
    options: list[Option]  #: The likeliest first.
    is_open: bool = False  #: Whether the user has to choose. Otherwise the first option is taken.
    is_usual: bool = False  #: Whether usual names or a format say so, which is not worth a word.
    doubt: str | None = None  #: What speaks against the option that is taken.


def _one_of(options: list[Option], is_usual: bool = False) -> Guess:
    return Guess(options, is_open=len(options) != 1, is_usual=is_usual)


def _prefer(items: list[Item], test: Callable[[Item], object]) -> list[Item]:
    return [item for item in items if test(item)] or items


class Guesser:
    def __init__(self, table: InputTable) -> None:
        self.table, self.names = table, table.names
        self._profiles: dict[int, Profile] = {}

    def __getitem__(self, index: int) -> Profile:
        if index not in self._profiles:
            self._profiles[index] = Profile(self.table.sample[index])
        return self._profiles[index]

    def _shown(self, option: Sequence[int]) -> str:
        return columns.shown(self.table, option, quote=True)

    # Times

    def time_by_name(self, free: list[int], needed: bool) -> Guess | None:
        usual = [index for index in free if names.role_of(self.names[index]) == "time"]
        if not usual and not needed:
            return None
        groups = calendar.named_groups(self.table, free)
        days = [group for group in groups if len(group) > 2]
        dated = [index for index in free if self[index].is_dates]
        unix = [i for i in free if names.tells_time(self.names[i]) and self[i].is_unix and i not in dated]
        named = self._whole_times(
            [i for i in usual if self[i].is_numbers or self[i].is_dates or not self[i].cells]
        )
        if any(index in group for group in days for index in usual):  # A day belongs with its month and year.
            apart = [option for option in named if not any(option[0] in group for group in days)]
            return self._one_time(
                [*apart, *self._whole_times([i for i in dated + unix if i not in usual]), *days]
            )
        if len(named) == 1:
            return self._named_time(named[0], free, self._whole_times(dated + unix))
        if not named and len(only := self._whole_times(dated)) == 1:
            others = [[index] for index in unix if not self._agree(only[0], [index])]
            doubt = f"{self._shown(others[0])} holds other times" if others else None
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

    def _whole_times(self, firsts: list[int]) -> list[Option]:
        options = [calendar.with_clock(self.table, index) for index in firsts]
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
                doubt = f"its numbers do not rise, as if durations, and {self._shown(others[0])} holds times"
                return Guess([chosen, *others], doubt=doubt)
        return Guess([chosen], is_usual=True)

    def _one_time(self, options: list[Option]) -> Guess:
        """Of a start and an end the start, and of one moment that is written twice the finer form."""
        starts = _prefer(options, lambda option: names.is_first_time(self.names[option[0]]))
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
        rows = list(zip(*(self.table.sample[index] for index in option), strict=True))
        filled, seconds = np.array([all(row) for row in rows], bool), np.full(len(rows), np.nan)
        parts = [Column(pa.array(self[i].cells, pa.string()), "", "", filled).where(filled) for i in option]
        if filled.any():
            try:
                column, numbers = calendar.joined(parts, calendar.units(self.table, option)), NumberReader()
                survey = times.Survey(None, numbers, "mdy")
                survey.add(column)
                if (reading := survey.result()).unit != "ticks":
                    seconds[filled] = times.convert(column, reading, -times.DIGITS[reading.unit], numbers)
            except DataError:
                pass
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

    def time_by_place(self, free: list[int], ids_missing: int) -> Guess:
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
            marked = _prefer(marked, lambda i: i in dated or self[i].spreads or not self[i].is_telling)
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
                doubt = f"it does not rise, and {self._shown(others[0])} does" if others else None
                return Guess([*self._whole_times(marked), *others], doubt=doubt)
        spread = [option for option in self._whole_times(free) if len(option) > 2]
        if not marked and len(spread) == 1:
            return Guess(spread)
        if not marked and len(rising) == 1 and self._leads(rising[0], free):
            return Guess([rising])
        return Guess([[index] for index in self._likeliest_times(dated + numbers or rest)], is_open=True)

    def _leads(self, index: int, free: list[int]) -> bool:
        """Whether the file is sorted by this column, and not because it holds the sources."""
        others = [self[other] for other in free[:_MOST_COMPARED] if other != index]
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
                return Guess([free[2:], [index]], doubt=f"it does not rise, and {self._shown([index])} does")
            elif len(own.distinct) > len(last.distinct) and (
                last_is_ids or (own.spreads and not last.spreads and (own.rises or not last.rises))
            ):
                doubt = f"its values repeat like ids, more than those of {self._shown([index])}"
                return Guess([free[2:], [index]], doubt=doubt)
        return Guess([free[2:]])

    # Nodes

    def nodes_by_name(self, free: list[int], src: int | None, dst: int | None) -> Guess:
        """`src` or `dst` may be known already."""
        name = self.names
        usual = [
            [known] if known is not None else [index for index in free if names.role_of(name[index]) == role]
            for role, known in (("src", src), ("dst", dst))
        ]
        if len(usual[0]) == len(usual[1]) == 1:
            return self._named_nodes([usual[0][0], usual[1][0]], free)
        able = [index for index in free if self[index].may_be_ids and not names.is_measure(name[index])]
        able = self._likeliest_nodes(able)[:_MOST_COMPARED]
        sides = [able if known is None else [known] for known in (src, dst)]
        pairs = [[a, b] for a, b in itertools.product(*sides) if a != b]
        ends = [[a, b] for a, b in pairs if names.are_two_ends(name[a], name[b])]
        kinds = [
            [a, b]
            for a, b in pairs
            if (a in usual[0] or names.is_person(name[a])) and (b in usual[1] or names.is_thing(name[b]))
        ]
        rivals = [pair for pair in kinds if not any(set(pair) & set(other) for other in ends)]
        rivals = (
            [pair for pair in rivals if not any(self[index].is_label for index in pair)] if ends else rivals
        )
        if options := ends + rivals:
            if len({tuple(names.subject(name[index]) for index in pair) for pair in options}) == 1:
                for side in (0, 1):  # A station's id rather than its name.
                    options = [pair for pair in options if names.is_id(name[pair[side]])] or options
            return _one_of(_prefer(options, lambda pair: not any(self[i].is_label for i in pair)))
        # One end is named, and only one other column repeats as ids do.
        half = [pair for pair in pairs if pair[0] in usual[0] or names.is_person(name[pair[0]])]
        half = half or [pair for pair in pairs if pair[1] in usual[1] or names.is_thing(name[pair[1]])]
        repeating = [
            pair for pair in half if not any(self[i].is_label or self[i].spreads for i in pair if i in free)
        ]
        if len(half) == 1 and half == repeating:
            return Guess(half)
        return Guess(repeating or half or pairs or self._any_pairs(free, src, dst), is_open=True)

    def _named_nodes(self, chosen: Option, free: list[int]) -> Guess:
        are_ends = names.are_two_ends(*(self.names[index] for index in chosen))
        for side, index in enumerate(chosen):
            own = self[index]
            is_amounts = own.is_fractions and own.spreads
            # Alone, "source" may be a channel and "target" a label.
            is_label = own.is_label and not are_ends and not names.subject(self.names[index])
            if index in free and (is_amounts or is_label):
                others = self._likeliest_nodes([i for i in free if i not in chosen and self[i].may_be_ids])
                others = [i for i in others if not (self[i].is_label or names.is_measure(self.names[i]))]
                if is_amounts or others:
                    looks = "fractions that never repeat" if is_amounts else "only a few values"
                    options = [[other, chosen[1]] if side == 0 else [chosen[0], other] for other in others]
                    return Guess([chosen, *options], doubt=f"{self._shown([index])} holds {looks}")
        return Guess([chosen], is_usual=True)

    def _likeliest_nodes(self, indices: list[int]) -> list[int]:
        def demerit(index: int) -> tuple[bool, ...]:
            own, name = self[index], self.names[index]
            is_named = (
                names.role_of(name) or names.is_id(name) or names.is_person(name) or names.is_thing(name)
            )
            return own.is_row_numbers, own.is_label, own.spreads, not is_named, len(own.distinct) < 2

        return sorted(indices, key=demerit)

    def _any_pairs(self, free: list[int], src: int | None, dst: int | None) -> list[Option]:
        if src is None and dst is None:
            return [list(pair) for pair in itertools.combinations(free[:_MOST_COMPARED], 2)]
        return [[index if src is None else src, index if dst is None else dst] for index in free]

    def _is_no_graph(self, usual: Option, graph: Option) -> bool:
        """Whether the usual columns should yield to two that behave like a graph's ends."""
        return any(self[index].is_label for index in usual) or bool(set(usual) & set(graph))

    def nodes_by_place(self, free: list[int], src: int | None, dst: int | None) -> Guess:
        """Without a header: the first columns that can hold ids."""
        missing = [src, dst].count(None)
        if len(free) <= missing or (missing == 2 and columns.konect_kind(self.table)):
            pairs = self._any_pairs(free, src, dst)[:1]
            odd = [
                i
                for i in free[:missing]
                if self[i].is_telling and not (self[i].may_be_ids or self[i].is_codes)
            ]
            doubt = f"{self._shown(odd[:1])} looks like times, coordinates or amounts" if odd else None
            return Guess(pairs, not pairs, is_usual=bool(columns.konect_kind(self.table)), doubt=doubt)
        able = [i for i in free if self[i].may_be_ids and not (self[i].is_row_numbers and self[i].is_telling)]
        # Short decimals that repeat may be versions or codes, where the usual order has ids.
        able = sorted({*able, *(index for index in free[:missing] if self[index].is_codes)})
        likely = [
            i for i in able if not self[i].is_label and self[i].may_be_ids and len(self[i].distinct) > 1
        ]
        ranked = sorted(
            self._any_pairs(likely if len(likely) >= missing else free, src, dst),
            key=lambda pair: self[pair[0]].likeness(self[pair[1]]) < 0.7,
        )
        if len(able) < missing or self[able[0]].is_row_numbers or (missing == 1 and len(able) > 1):
            return Guess(ranked, is_open=True)
        chosen = self._any_pairs(able, src, dst)[0]
        others = [pair for pair in ranked if pair != chosen]
        graphs = [pair for pair in ranked[:9] if self[pair[0]].pairs_with(self[pair[1]])]
        if len(graphs) == 1 and (graphs[0] == chosen or self._is_no_graph(chosen, graphs[0])):
            return Guess(graphs)
        if odd := [
            index for index in chosen if index in free and (self[index].is_label or self[index].is_fractions)
        ]:
            if len(able) > missing or self[odd[0]].is_fractions:
                return Guess([chosen, *others], doubt=f"{self._shown(odd[:1])} looks like ratings or amounts")
        elif any(self[index].is_numbers for index in chosen):
            rivals = [index for index in likely if index not in chosen]
        else:
            rivals = [index for index in likely if index not in chosen and not self[index].is_numbers]
        if not odd and rivals:
            return Guess([chosen, *others], doubt=f"{self._shown(rivals[:1])} could hold ids too")
        return Guess([chosen])
