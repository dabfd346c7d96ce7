"""Decide from the rows of all sites whether a column holds categories, and what is wrong with them.

A site names its categories at once only if its own rows leave no doubt. Otherwise it sends a
tally, and is asked for the names if the tallies of all sites together pass.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from rsnag_common.errors import InputError
from rsnag_common.schema.columns import FollowUp, Selection, ShardInfo
from rsnag_common.schema.faults import Fault, refuse
from rsnag_common.schema.normalise import is_number, plain
from rsnag_common.schema.tally import Tally, pooled
from rsnag_common.schema.value_labels import differences
from rsnag_common.text import listing
from rsnag_server.setup.line_up import Places, line_up, titles

Shards = Mapping[str, ShardInfo]
_MOST_FOLLOW_UPS = 5


@dataclass(frozen=True)
class SiteColumn:
    """One site's part of a column. Older workers, and sites with numbers alone, send no tally."""

    site: str
    place: int
    tally: Tally | None
    categories: tuple[str, ...]
    is_empty: bool

    @property
    def has_numbers(self) -> bool:
        return not (self.tally or self.categories or self.is_empty)

    @property
    def withholds(self) -> bool:
        return bool(self.tally and self.tally.filled and not self.categories)


@dataclass(frozen=True)
class TextColumn:
    """A column that holds text at some site. `index` is its place in the schema."""

    index: int
    title: str
    by_site: list[SiteColumn]

    @property
    def tally(self) -> Tally:
        return pooled([each.tally for each in self.by_site if each.tally] or [Tally(0)])

    @property
    def falls_back(self) -> bool:
        """Whether it is numbers typed as categories, and a site can only read them as numbers."""
        tally = self.tally
        mute = any(each.has_numbers for each in self.by_site)
        return mute and tally.typed and tally.numbers == tally.filled > 0

    @property
    def may_be_codes(self) -> bool:
        """Whether one site has only numbers and another, with types, has only words."""
        held = (each.categories for each in self.by_site)
        kinds = {frozenset(is_number(plain(value)) for value in values) for values in held}
        return self.tally.typed and kinds - {frozenset()} == {frozenset({True}), frozenset({False})}

    def fault(self) -> Fault | None:
        tally = self.tally
        fault = tally.fault(self.title)
        held = [(each.site, each.tally, each) for each in self.by_site]
        numeric = [s for s, t, h in held if h.has_numbers or (t and t.numbers == t.filled > 0)]
        text = [h for s, t, h in held if s not in numeric and (h.categories or h.withholds)]
        mute = any(each.has_numbers for each in self.by_site)
        unmixed = not tally.typed and not any(each.tally and each.tally.numbers for each in text)
        if not (mute or (fault and numeric and text and unmixed and not tally.numerals)):
            return fault
        other = (text or [each for each in self.by_site if not each.has_numbers])[0]
        shown = f" ({listing(other.categories, 3)})" if other.categories else ""
        rule = (
            f"{self.title} holds numbers at {numeric[0]} but text at {other.site}{shown}. Code it "
            "alike at both, leave it out with --drop, or pass --categorical if all are categories"
        )
        return Fault(rule, first=tally.first)


def opening(selection: Selection) -> Selection:
    """What to ask every site first: it lets them leave their doubts to `settle`."""
    return replace(selection, follow_up=FollowUp())


def settle(
    shards: Shards, selection: Selection, ask: Callable[[dict[str, Selection]], Shards]
) -> Shards:
    """Follow up the sites' first descriptions until they say all that `agree` needs.

    `ask` has every site describe its data again, under its own selection. Most runs never call it.
    """
    asked = dict.fromkeys(shards, FollowUp())
    for _ in range(_MOST_FOLLOW_UPS):
        wanted = _follow_ups(dict(sorted(shards.items())), asked)
        if wanted == asked:
            break
        asked = wanted
        shards = ask({site: replace(selection, follow_up=asked[site]) for site in shards})
    return shards


def refuse_faults(shards: Shards) -> None:
    """Raise one error for everything that is wrong with the rows of all sites."""
    faults = list(_own_faults(shards))
    cure = "Code it alike at both, or let it go by its labels, without --numeric"
    faults += (Fault(f"{text}. {cure}") for text, is_moved in relabelled(shards) if is_moved)
    try:
        columns = text_columns(shards, line_up(shards, 0))
    except InputError as error:
        if faults and all(info.width for info in shards.values()):
            faults.append(Fault(str(error)))
        columns = []
    refuse([*faults, *filter(None, (column.fault() for column in columns))])


def relabelled(shards: Shards) -> Iterator[tuple[str, bool]]:
    return differences((site, each) for site, info in shards.items() for each in info.value_labels)


def text_columns(shards: Shards, places: Places) -> list[TextColumn]:
    tallies = {site: {t.column: t for t in info.tallies} for site, info in shards.items()}
    indexes: set[int] = set()
    for site, info in shards.items():
        text = tallies[site].keys() | {p for p, c in enumerate(info.columns) if c.categories}
        if text:
            indexes.update(index for index, place in enumerate(places[site]) if place in text)

    def at_site(site: str, index: int) -> SiteColumn:
        info = shards[site]
        if info.lowest_index is not None:
            return SiteColumn(site, index, None, (), is_empty=False)
        place = places[site][index]
        categories = info.columns[place].categories if info.columns else ()
        is_empty = place < len(info.gaps) and info.gaps[place] >= info.rows
        return SiteColumn(site, place, tallies[site].get(place), categories, is_empty)

    title = titles(shards)
    return [TextColumn(i, title(i), [at_site(site, i) for site in shards]) for i in sorted(indexes)]


def _own_faults(shards: Shards) -> Iterator[Fault]:
    for info in shards.values():
        yield from info.faults
    if empty := [info.empty for info in shards.values() if info.empty]:
        cells, rows = sum(each.cells for each in empty), sum(each.rows for each in empty)
        yield replace(empty[0], cells=cells, rows=rows).fault()


def _follow_ups(shards: Shards, asked: dict[str, FollowUp]) -> dict[str, FollowUp]:
    """First the missing tallies. Then, if nothing is wrong, the values."""
    try:
        columns = text_columns(shards, line_up(shards, 0))
    except InputError:
        return asked

    def adding(field: str, chosen: list[SiteColumn]) -> dict[str, FollowUp]:
        places = {site: set(getattr(follow_up, field)) for site, follow_up in asked.items()}
        for each in chosen:
            places[each.site].add(each.place)
        return {
            site: FollowUp(**{**vars(follow_up), field: tuple(sorted(places[site]))})
            for site, follow_up in asked.items()
        }

    every = [each for column in columns for each in column.by_site]
    untallied = [each for each in every if not (each.tally or each.categories)]
    typed = [each for column in columns if column.falls_back for each in column.by_site]
    for wanted in (adding("tally", untallied), adding("numeric", typed)):
        if wanted != asked:
            return wanted
    if any(_own_faults(shards)) or any(column.fault() for column in columns):
        return asked
    if len({bool(info.index_steps) for info in shards.values()}) > 1:
        return {site: replace(follow_up, indices=True) for site, follow_up in asked.items()}
    if withheld := [each for each in every if each.withholds]:
        return adding("name", withheld)
    return adding("by_code", [each for c in columns if c.may_be_codes for each in c.by_site])
