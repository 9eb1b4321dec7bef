"""What the name of a column says about it."""

import re

from data_prep.edgelist.table import spelling, untyped

ROLES = ("src", "dst", "time")
JODIE = ["userid", "itemid", "timestamp", "statelabel", "commaseparatedlistoffeatures"]
DYGLIB = ["u", "i", "ts", "label", "idx"]
UNITS = ("year", "month", "day", "hour", "minute", "second")
FEATURE_LISTS = ("features", "msg")

_ENDING = "(node|user|account|address|vertex)?(id|idx|index|name)?"
_ITEM = "item|product|movie|page|song|track|book|article|video|business"
_PATTERNS = {
    "src": f"(src|source|from|sender|origin|caller|payer){_ENDING}|(user|customer)(id)?|u|head"
    "|(node|user|id|vertex)(id)?[1a]",
    "dst": f"(dst|dest|destination|target|tgt|to|receiver|recipient|callee|payee){_ENDING}|({_ITEM})(id)?"
    "|i|v|tail|(node|user|id|vertex)(id)?[2b]",
    "time": "(event|unix|epoch|block)?(t|ts|time|timestamp|datetime|date)(s|ms|us|ns|sec|seconds|utc|unix)?"
    "|day|epoch|when|(created|sent|occurred)(at|on|utc)?",
}


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


#: Words that put a column at one end of an event. The weak ones do so only beside a known noun, or alone.
_ENDS = (
    _set("src source from sender origin orig caller payer follower rater citing buyer winner home lender"),
    _set(
        "dst dest destination target tgt to receiver recipient callee payee followee followed following "
        "ratee cited seller loser away borrower"
    ),
)
_WEAK_ENDS = (
    _set("start begin pickup pu departure dep rental head subject u i 1 a"),
    _set("end stop dropoff do arrival arr return tail object v j 2 b"),
)
_ID_WORDS = _set("id ids idx index no nr num number code key uid uuid")
_PEOPLE = _set(
    "user customer client member visitor viewer listener reader reviewer student learner patient player "
    "shopper subscriber guest person people editor author developer voter investor employee uid cust"
)
_THINGS = _set(
    "item product movie film page song track book article video business artist album playlist tag hashtag "
    "venue poi place location spot restaurant hotel shop store merchant brand sku asin isbn stock good goods "
    "course lesson exercise problem question game app anime show episode recipe news ad job listing post "
    "thread topic forum subreddit repo repository project document doc url drug beer wine joke photo image "
    "content offer coupon category genre group podcast title"
)
#: Things that may be one under two names.
_ALIKE = [
    _set("item product article sku asin isbn book stock good goods listing"),
    _set("item page article url title document doc content news post thread topic question"),
    _set("item movie film video title show episode"),
    _set("item song track"),
    _set("venue poi place location spot"),
    _set("repo repository project"),
]
_PLACES = _set("node vertex station airport zone port city country account address addr ip host team entity")
_MEASURES = _set(
    "rating rate score weight amount value price cost count quantity qty label class type duration length "
    "distance size age lat latitude lon lng long longitude x y fee total elapsed delay"
)
_TIME_WORDS = _set("time timestamp ts date datetime at epoch unix utc seen")
_COUNTING_WORDS = _set("year week step tick ticks frame round period snapshot block seconds sec secs t")
_FIRST_WORDS = "start|begin|pickup|depart|first|creat|rental|checkin"


def role_of(name: str) -> str | None:
    """The role that a column of this name usually has."""
    plain = spelling(re.sub(r"\(.*\)$", "", name))
    return next((role for role in ROLES if re.fullmatch(_PATTERNS[role], plain)), None)


def words(name: str) -> list[str]:
    """PULocationID is pu, location, id, and userid is user, id."""
    found = re.findall(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*|\d+", untyped(name))
    parts: list[str] = []
    for word in map(str.lower, found):
        stem = re.sub("(id|name|code)$", "", word)
        parts += (
            [stem, word[len(stem) :]] if stem != word and stem in _NOUNS | _ENDS[0] | _ENDS[1] else [word]
        )
    return parts


_NOUNS = _PEOPLE | _THINGS | _PLACES


def subject(name: str) -> tuple[str, ...]:
    """What a column is named for: ("station",) for Start Station ID, and nothing for src."""
    filler = _ID_WORDS.union(*_ENDS, *_WEAK_ENDS, ["name"]) - {"uid"}
    own = (word for word in words(name) if word not in filler)
    return tuple(word[:-1] if word.endswith("s") and word[:-1] in _NOUNS else word for word in own)


def is_person(name: str) -> bool:
    return len(subject(name)) == 1 and subject(name)[0] in _PEOPLE


def is_thing(name: str) -> bool:
    return len(subject(name)) == 1 and subject(name)[0] in _THINGS


def is_id(name: str) -> bool:
    return not _ID_WORDS.isdisjoint(words(name)[-1:])


def is_measure(name: str) -> bool:
    return not is_id(name) and not _MEASURES.isdisjoint(words(name))


def are_two_ends(src: str, dst: str) -> bool:
    """Whether the names differ in one word, which makes one the start and the other the end of something."""
    first, second = words(src), words(dst)
    differing = [(a, b) for a, b in zip(first, second, strict=False) if a != b]
    if len(first) != len(second) or len(differing) != 1 or is_measure(src):
        return False
    ((a, b),) = differing
    if a in _ENDS[0] and b in _ENDS[1]:
        return True
    known = set(subject(src)) <= _NOUNS and (len(first) > 1 or not a.isdigit())
    return known and a in _ENDS[0] | _WEAK_ENDS[0] and b in _ENDS[1] | _WEAK_ENDS[1]


def are_two_kinds(src: str, dst: str) -> bool:
    """Whether the columns are named for different things, such as a user and an artist.

    Two words for people never count: a reviewer and an author may well be numbered together.
    """
    if re.match("user|customer", spelling(src)) and re.fullmatch(f"({_ITEM})(id)?", spelling(dst)):
        return True
    known = all(is_person(name) or is_thing(name) for name in (src, dst))
    both = {*subject(src), *subject(dst)}
    differ = len(both) == 2 and not any(both <= alike for alike in _ALIKE)
    return known and differ and (is_thing(src) or is_thing(dst))


def tells_time(name: str) -> bool:
    """Whether a word such as "time" or "date" is in the name, as in pickup_datetime."""
    timed = not _TIME_WORDS.isdisjoint(words(name)) or bool(re.search("(time|stamp|date)$", spelling(name)))
    return timed and not is_measure(name)


def counts_time(name: str) -> bool:
    """Whether the name is that of a count which may serve as a time, such as year, step or block_number."""
    own = [word for word in words(name) if word not in _ID_WORDS]
    return len(own) == 1 and own[0] in _COUNTING_WORDS


def is_first_time(name: str) -> bool:
    return bool(re.search(_FIRST_WORDS, spelling(name)))


def is_clock_name(name: str) -> bool:
    """Whether a column of 10:30:00 under this name is a time of day, rather than a duration."""
    return bool(
        re.fullmatch("(event|start|local)?time(ofday|utc)?|clock|hour|(uhr)?zeit|heure|hora", spelling(name))
    )


def calendar_unit(name: str) -> tuple[str | None, tuple[str, ...]]:
    """One of `UNITS` and the name's other words: start_month is ("month", ("start",))."""
    short = {"yr": "year", "mon": "month", "dom": "day", "hr": "hour", "min": "minute", "sec": "second"}
    own = ["day"] if spelling(name) == "dayofmonth" else [short.get(word, word) for word in words(name)]
    found = [word for word in own if word in UNITS]
    return (found[0], tuple(word for word in own if word not in UNITS)) if len(found) == 1 else (None, ())
