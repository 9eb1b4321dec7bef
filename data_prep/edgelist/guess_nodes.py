"""Which columns hold the nodes. Ids repeat, and are neither fractions nor a handful of labels."""

import itertools

import numpy as np
import pyarrow as pa

from data_prep.edgelist import columns, names
from data_prep.edgelist.guessing import MOST_COMPARED, Guess, Guesser, Option, prefer
from data_prep.edgelist.ids import read_ids
from data_prep.edgelist.table import Column, InputTable
from tncn_dist.errors import DataError


class NodeGuesser(Guesser):
    def __init__(self, table: InputTable) -> None:
        super().__init__(table)
        self._readable: dict[int, bool] = {}

    def by_name(self, free: list[int], src: int | None, dst: int | None) -> Guess:
        """`src` or `dst` may be known already."""
        name = self.names
        usual = [
            [known] if known is not None else [index for index in free if names.role_of(name[index]) == role]
            for role, known in (("src", src), ("dst", dst))
        ]
        if len(usual[0]) == len(usual[1]) == 1:
            return self._named_nodes([usual[0][0], usual[1][0]], free)
        able = [index for index in free if self[index].may_be_ids and not names.is_measure(name[index])]
        able = self._likeliest_nodes(able)[:MOST_COMPARED]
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
            options = prefer(options, lambda pair: not any(self[index].is_label for index in pair))
            return Guess(options, is_open=len(options) > 1)
        # One end is named, and only one other column repeats as ids do.
        half = [pair for pair in pairs if pair[0] in usual[0] or names.is_person(name[pair[0]])]
        half = half or [pair for pair in pairs if pair[1] in usual[1] or names.is_thing(name[pair[1]])]
        repeating = [
            pair for pair in half if not any(self[i].is_label or self[i].spreads for i in pair if i in free)
        ]
        if len(half) == 1 and half == repeating:
            return Guess(half)
        only = sorted(filter(self.reads_as_ids, able)) if src is None and dst is None else []
        if len(only) == 2 and all(self[index].is_telling for index in only):
            return Guess([only, only[::-1]], doubt="only their order says which is which")
        return Guess(repeating or half or pairs or self._any_pairs(free, src, dst), is_open=True)

    def reads_as_ids(self, index: int) -> bool:
        """Whether the first rows are accepted as ids. Most must be filled, or skipping would be refused."""
        if index not in self._readable:
            own = self[index]
            try:
                read_ids(
                    Column(pa.array(own.filled, pa.string()), "", "", np.arange(len(own.filled))), named=True
                )
                self._readable[index] = 2 * len(own.filled) >= len(own.cells)
            except DataError:
                self._readable[index] = False
        return self._readable[index]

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
                if others or (is_amounts and not are_ends):
                    looks = "fractions that never repeat" if is_amounts else "only a few values"
                    options = [[other, chosen[1]] if side == 0 else [chosen[0], other] for other in others]
                    return Guess([chosen, *options], doubt=f"{self.shown([index])} holds {looks}")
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
            return [list(pair) for pair in itertools.combinations(free[:MOST_COMPARED], 2)]
        return [[index if src is None else src, index if dst is None else dst] for index in free]

    def _has_type_between(self, first: int, middle: int, last: int) -> bool:
        """Whether the outer columns are alike and the middle one has fewer values: subject, verb, object."""
        a, kind, b = self[first], self[middle], self[last]
        is_fewer = 1.5 * len(kind.distinct) < min(len(a.distinct), len(b.distinct))
        is_apart = kind.likeness(a) < 0.5 and not kind.spans_as(a)
        return a.is_telling and is_fewer and is_apart and (a.likeness(b) >= 0.5 or a.spans_as(b))

    def by_place(self, free: list[int], src: int | None, dst: int | None) -> Guess:
        """Without a header: the first columns that can hold ids."""
        missing = [src, dst].count(None)
        if missing == 2 and columns.konect_kind(self.table):
            return Guess([free[:2]], is_usual=True)
        if len(free) < missing:
            return Guess([], is_open=True)
        if len(free) > missing and self[free[0]].is_row_numbers:
            if not self[free[0]].is_telling:
                return Guess(self._any_pairs(free[1:], src, dst), is_open=True)
            free = free[1:]
        likely = [i for i in free if self[i].may_be_ids and not (self[i].is_label or self[i].is_row_numbers)]
        likely = [index for index in likely if len(self[index].distinct) > 1]
        # Fractions give way to columns of ids, unless they may be codes.
        able = [index for index in free if self[index].may_be_ids or self[index].is_codes]
        able = (
            able if len(likely) >= missing or not any(self[i].is_fractions for i in free[:missing]) else free
        )
        ranked = sorted(
            self._any_pairs(likely if len(likely) >= missing else free, src, dst),
            key=lambda pair: self[pair[0]].likeness(self[pair[1]]) < 0.7,
        )
        if len(able) < missing or (missing == 1 and len(able) > 1):
            return Guess(ranked, is_open=len(ranked) != 1)
        chosen = self._any_pairs(able, src, dst)[0]
        graphs = [pair for pair in ranked[:9] if self[pair[0]].pairs_with(self[pair[1]])]
        if graphs == [chosen] or (len(graphs) == 1 and any(self[index].is_label for index in chosen)):
            return Guess(graphs)
        if missing == 2 and len(able) > 2 and self._has_type_between(*able[:3]):
            doubt = None if self[able[1]].is_label else f"{self.shown(able[1:2])} could hold ids too"
            return Guess([[able[0], able[2]], chosen], doubt=doubt)
        options = [chosen, *(pair for pair in graphs + ranked if pair != chosen)]
        for index in set(chosen) & set(free):
            own, has_choice = self[index], len(able) > missing
            is_amounts = own.is_telling and not own.may_be_ids and (has_choice or not own.is_codes)
            if is_amounts or (has_choice and (own.is_label or own.is_row_numbers)):
                return Guess(options, doubt=f"{self.shown([index])} looks more like a measure than like ids")
        are_words = not any(self[index].numbers for index in chosen)
        # Only the usual order vouches that a later column of few values holds ratings, and not a small side.
        others = likely if chosen == self._any_pairs(free, src, dst)[0] else able
        rivals = [i for i in others if i not in chosen and not (are_words and self[i].is_numbers)]
        options[1:] = sorted(options[1:], key=lambda pair: set(pair).isdisjoint(rivals[:1]))
        return Guess(options, doubt=f"{self.shown(rivals[:1])} could hold ids too" if rivals else None)
