"""Settling each column's role: by flag, by an earlier file or by a guess; and asking where it stays open."""

import shlex
from collections.abc import Sequence
from typing import Any

from data_prep.edgelist import calendar, columns, names
from data_prep.edgelist.columns import Roles, as_flag, shown
from data_prep.edgelist.guess_nodes import NodeGuesser
from data_prep.edgelist.guess_times import TimeGuesser
from data_prep.edgelist.guessing import Guess
from data_prep.edgelist.options import ReadOptions
from data_prep.edgelist.table import InputTable, quoted
from data_prep.edgelist.times import pattern_in
from tncn_dist.errors import DataError, UserError

_WHAT = {"src": "sources", "dst": "destinations", "time": "times"}
_MOST_SHOWN = 30  #: Columns in a question.
Choice = dict[str, list[int]]  #: The columns of some roles.


def find_roles(
    table: InputTable,
    options: ReadOptions,
    earlier: dict[str, Any] | None = None,
    needs_time: bool = True,
    reserved: Sequence[int] = (),
) -> Roles:
    """`earlier` is `manifest.source` of the file that this one continues. Guesses go to the table's notes.

    No guess takes a `reserved` column.
    """
    found = _given(table, options, earlier or {})
    features = columns.find_columns(table, options.features or (), "features")
    times, nodes, guesses = TimeGuesser(table), NodeGuesser(table), []

    def free() -> list[int]:
        taken = {*features, *reserved, *(index for indices in found.values() for index in indices)}
        filled = (i for i, cells in enumerate(table.sample) if table.has_header or any(cells) or not cells)
        return [index for index in filled if index not in taken]

    def works(choice: Choice) -> bool:
        if "time" in choice:
            return options.time_format is not None or times.tried(choice["time"]) is not None
        return all(nodes.reads_as_ids(index) for (index,) in choice.values())

    def settle(guess: Guess, roles: Sequence[str], choices: list[Choice]) -> None:
        unknown = [role for role in roles if role not in found]
        taken = 0 if guess.is_open else 1  # What is only offered to the user is tried first.
        choices = choices[:taken] + [choice for choice in choices[taken:][: _MOST_SHOWN**2] if works(choice)]
        guesses.append((guess, unknown, [{role: choice[role] for role in unknown} for choice in choices]))
        found.update(choices[0] if choices else {})

    ids_missing = sum(role not in found for role in ("src", "dst"))
    if "time" not in found:
        guess = None
        if table.has_header:
            # A named feature may be the time as well.
            usual = [index for index in features if names.role_of(table.names[index]) == "time"]
            has_own = any(names.role_of(table.names[index]) == "time" for index in free())
            guess = times.by_name(sorted(free() + ([] if has_own else usual)), needs_time)
        elif needs_time or len(free()) > ids_missing:
            has_own = len(free()) > ids_missing and (
                any(times[i].is_unix or times[i].is_dates for i in free())
                or not any(times[i].is_unix for i in features)
            )
            guess = times.by_place(sorted(free() + ([] if has_own else features)), ids_missing)
        if guess:
            settle(guess, ["time"], [{"time": option} for option in guess.options])
    if ids_missing:
        known = [found[role][0] if role in found else None for role in ("src", "dst")]
        by = nodes.by_name if table.has_header else nodes.by_place
        guess = by(free(), known[0], known[1])
        if guess.is_open and features:  # A feature that is needed as a node is refused below, by name.
            wider = by(sorted(free() + features), known[0], known[1])
            guess = wider if wider.is_usual else guess
        settle(guess, ["src", "dst"], [{"src": [src], "dst": [dst]} for src, dst in guess.options])

    if any(guess.is_open for guess, _, _ in guesses):
        raise DataError(_question(table, guesses))
    for guess, _, choices in guesses:
        _tell(table, guess, choices)
    roles = Roles(found["src"][0], found["dst"][0], found.get("time", []))
    for index in features:
        if index in (roles.src, roles.dst) or features.count(index) > 1:
            raise UserError(f"--features: column {quoted(table.names[index])} of {table.label} is used twice")
    if len(roles.time) == 1 and calendar.is_bare_date(table, roles.time[0]):
        is_guess = any("time" in unknown for _, unknown, _ in guesses)
        for clock in calendar.spare_clocks(table, free())[:1]:
            (table.doubts if is_guess else table.notes)["clock"] = _left_clock(times, roles.time[0], clock)
    if len(roles.time) > 1:
        table.notes["clock"] = f"The time was put together from {shown(table, roles.time, quote=True)}."
    return roles


def _left_clock(times: TimeGuesser, date: int, clock: int) -> str:
    both, alone = (shlex.join(as_flag(times.table, "time", own)) for own in ([date, clock], [date]))
    mend = "correct its cells that are none, and " if times.tried([date, clock]) is None else ""
    return (
        f"The times are whole days. If {times.shown([clock])} holds their times of day, {mend}pass {both}; "
        f"{alone} confirms the days."
    )


def _given(table: InputTable, options: ReadOptions, earlier: dict[str, Any]) -> Choice:
    given = {"src": [options.src], "dst": [options.dst]}
    found = {
        role: [columns.find_column(table, name, role)] for role, (name,) in given.items() if name is not None
    }
    if options.time_columns:
        found["time"] = columns.find_columns(table, options.time_columns, "time")
    for role in names.ROLES:
        remembered = columns.as_before(table, earlier, role)
        if role not in found and remembered and not any(remembered[0] in own for own in found.values()):
            found[role] = remembered
    used = [index for indices in found.values() for index in indices]
    if len(set(used)) < len(used):
        raise UserError(f"--src, --dst and --time must be different columns of {table.label}")
    if len(time := found.get("time", [])) == 1:
        whole = calendar.with_usual_clock(table, time[0])
        if not pattern_in(options.time_format or (earlier.get("time") or {}).get("format")):
            whole = calendar.with_rest_of_bracket(table, whole)
        found["time"] = time if set(whole[1:]) & set(used) else whole
    return found


def _flags(table: InputTable, choice: Choice) -> list[str]:
    return [word for role in names.ROLES if role in choice for word in as_flag(table, role, choice[role])]


def _tell(table: InputTable, guess: Guess, choices: list[Choice]) -> None:
    if guess.is_usual:
        return
    taken, topic = choices[0], "time" if "time" in choices[0] else "nodes"
    what = " and ".join(
        f"{shown(table, own, quote=True)} for the {_WHAT[role]}" for role, own in taken.items()
    )
    flags = " and ".join(f"--{role}" for role in taken)
    if guess.doubt is None:
        table.notes[f"guess {topic}"] = f"A guess took {what}; {flags} can name others."
        return
    other = shlex.join(_flags(table, choices[1])) if len(choices) > 1 else flags
    table.doubts[topic] = (
        f"A guess took {what}, but {guess.doubt}. If it is wrong, pass {other} or the right columns; "
        f"{shlex.join(_flags(table, taken))} confirms it. "
    )
    rivals = sorted({index for choice in choices[:3] for own in choice.values() for index in own})
    facts = (
        f"{shown(table, [i], quote=True)} has {' distinct, such as '.join(_values(table, i))}" for i in rivals
    )
    table.doubts[topic] += f"In the first {len(table.sample[0]):,} rows, {'; '.join(facts)}."


def _values(table: InputTable, index: int) -> tuple[str, str]:
    """How many distinct values the first rows have, and a few of them."""
    values = list(dict.fromkeys(filter(None, table.sample[index])))
    return f"{len(values):,}", ", ".join(quoted(value, 26) for value in values[:3])


def drop_doubts(table: InputTable) -> None:
    """The pairs behave like one graph, as no other two columns would. Of three columns, that settles all."""
    for topic in ("nodes", "time") if len(table.names) == 3 else ("nodes",):
        if doubt := table.doubts.pop(topic, None):
            flags = "--time" if topic == "time" else "--src and --dst"
            table.notes[f"guess {topic}"] = f"{doubt.partition(', but ')[0]}; {flags} can name others."


def _question(table: InputTable, guesses: list[tuple[Guess, list[str], list[Choice]]]) -> str:
    """One message for all open roles. It shows the columns, since only the user knows what they mean."""
    candidates: dict[str, list[list[int]]] = {}
    for guess, roles, choices in guesses:
        for role in roles if guess.is_open else ():
            candidates[role] = [list(own) for own in dict.fromkeys(tuple(choice[role]) for choice in choices)]
    candidates = {role: own for role, own in candidates.items() if len(own) != 1} or candidates
    asked = [role for role in names.ROLES if role in candidates]
    what, flags = " and the ".join(_WHAT[role] for role in asked), ", ".join(f"--{role}" for role in asked)
    lines = [
        f"{table.label}: cannot tell which columns hold the {what}. Name them with {flags}, by name or by "
        "number from 1"
        + ("." if len(table.names) > 2 else "; if the cells are split wrongly, pass --delimiter.")
    ]
    likely = {index for role in asked for own in candidates[role][:6] for index in own}
    lines += _described(
        table, sorted(sorted(range(len(table.names)), key=lambda i: i not in likely)[:_MOST_SHOWN])
    )
    for role in asked:
        if words := [shlex.join(as_flag(table, role, own)[1:]) for own in candidates[role][:6]]:
            lines.append(f"--{role} could be {' or '.join(words)}")
    if asked != ["time"]:
        lines.append(
            "Add --bipartite if sources and destinations are different things, such as users and items."
        )
    return "\n".join(lines)


def _described(table: InputTable, indices: Sequence[int]) -> list[str]:
    """A line for each column."""
    count = len(table.sample[0]) if table.sample else 0
    rows = [["column", f"distinct in {count:,} rows", "values"]]
    for index in indices:
        name = f"{index + 1} {quoted(table.names[index])}" if table.has_header else str(index + 1)
        rows.append([name, *_values(table, index)])
    widths = [max(len(row[place]) for row in rows) for place in range(2)]
    lines = [
        f"  {name:<{widths[0]}}  {number:>{widths[1]}}  {values}".rstrip() for name, number, values in rows
    ]
    return lines + [f"  and {len(table.names) - len(indices):,} more"] * (len(table.names) > len(indices))
