"""What a table with columns tells the coordinator. Doubtful text stays until it is asked for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from rsnag_common.schema.columns import Column, FollowUp, Selection, ShardInfo
from rsnag_common.schema.faults import Fault, refuse
from rsnag_common.schema.tally import MAX_CATEGORIES, TOO_MANY, Tally
from rsnag_worker.readers.categories import look_like_ids, tally_of
from rsnag_worker.readers.cells import UNKNOWN, Cells
from rsnag_worker.readers.labels import distinct_labels, label_faults
from rsnag_worker.readers.reading import Reading
from rsnag_worker.readers.stored import PADDED, ColumnType
from rsnag_worker.readers.table import Census

if TYPE_CHECKING:
    from rsnag_worker.readers.column_table import ColumnTable

_COMMON = 10  # a value in this many rows is no id, whatever the other sites hold


class ColumnSurvey:
    def __init__(self, table: "ColumnTable", selection: Selection) -> None:
        self._table, self._selection = table, selection
        self._follow_up = selection.follow_up or FollowUp()
        self._roles = roles = table.header.for_training(selection)
        self._reading = reading = Reading(table, roles, selection).to_describe(self._follow_up)
        self._kept, self._empty, self._faults = reading.gaps().survey(selection.missing)
        self._origin = reading.origin.take(self._kept)
        assert reading.labels is not None and roles.label is not None
        self._labels, self._label = reading.labels.take(self._kept), roles.label
        unreadable = list(reading.unreadable())
        self._faults += [
            *table.doubts(roles, selection, self._kept),
            *unreadable,
            *reading.faults(self._kept),
        ]
        skipped = {fault.column for fault in unreadable}
        if (title := table.header.title(roles.label)) not in skipped:
            self._faults += label_faults(self._labels, self._origin, selection.loss, title)
        asked = {*self._follow_up.tally, *self._follow_up.name, *reading.typed}
        self._text: dict[int, Cells] = {
            place: cells
            for place, whole in reading.special.items()
            if place not in reading.numeric and reading.title(place) not in skipped
            for cells in [whole.take(self._kept)]
            if place in asked or cells.not_numbers().any()
        }

    def info(self) -> ShardInfo:
        roles, kept, names = self._roles, self._kept, self._table.names
        tallies = tuple(self._tally(place, cells) for place, cells in self._text.items())
        categories, too_many = self._categories(tallies)
        faults = (*self._table.faults, *self._faults, *too_many)
        if self._selection.follow_up is None:
            alone = (tally.fault(self._reading.title(tally.column)) for tally in tallies)
            refuse([*faults, *filter(None, alone)])
        fails = bool(faults or self._empty)
        columns = [Column(names[column]) for column in roles.features]
        for place, values in () if fails else categories.items():
            columns[place] = Column(columns[place].name, values)
        info = ShardInfo(
            rows=int(kept.sum()),
            width=len(columns),
            columns=tuple(columns) if tallies or self._table.header.named else (),
            absent=roles.absent,
            empty=self._empty,
            faults=faults,
            tallies=tallies,
        )
        if fails:
            return info
        row_names = {option: names[column] for option, column in roles.row_columns.items()}
        sums, gaps = self._sums() if self._selection.missing == "mean" else ((), ())
        padded, serial = self._suspect_numbers()
        return replace(
            info,
            label=names[self._label],
            labels=distinct_labels(self._labels, self._selection.loss),
            sums=sums,
            gaps=gaps,
            dropped_rows=int((~kept).sum()),
            ignored=(*self._table.ignored, *roles.ignored, *self._unused_types()),
            weights=row_names.get("weights", ""),
            exposure=row_names.get("exposure", ""),
            padded=padded,
            serial=serial,
            value_labels=tuple(self._reading.value_labels(self._follow_up)),
        )

    def census(self) -> Census:
        titles = tuple(self._table.names[column] or str(column + 1) for column in self._roles.used)
        # Numbers with a few typos are no categories, unless the coordinator finds that they are.
        named = {*self._follow_up.name, *self._reading.typed}
        categories = {
            titles[place]: cells.counts()
            for place, cells in self._text.items()
            if place in named or cells.not_numbers().sum() > (~np.isnan(cells.numbers)).sum()
        }
        sent = distinct_labels(self._labels, self._selection.loss)
        classes = self._labels.counts() if sent else {}
        return Census(int(self._kept.sum()), categories, classes, titles)

    def _tally(self, place: int, cells: Cells) -> Tally:
        if self._roles.features[place] in self._roles.categorical:
            return Tally(place, int((~cells.is_empty).sum()), typed=True, declared=True)
        return tally_of(place, cells, self._origin, place in self._reading.typed)

    def _categories(
        self, tallies: tuple[Tally, ...]
    ) -> tuple[dict[int, tuple[str, ...]], list[Fault]]:
        """The values that may be sent. Rare ones wait until all sites' rows have been judged."""
        named, asked = set(self._follow_up.name), set(self._follow_up.tally)
        categories, faults = {}, []
        for tally in tallies:
            place = tally.column
            if self._selection.follow_up is None:
                waits = tally.fault("") is not None
            elif tally.declared or place in named:
                waits = False
            else:
                waits = tally.is_doubtful or place in asked
                waits = waits or min(self._text[place].frequencies().values(), default=0) < _COMMON
            if not waits:
                categories[place] = tuple(self._text[place].spellings())
                if len(categories[place]) > MAX_CATEGORIES:
                    faults.append(Fault(TOO_MANY, self._reading.title(place), self._origin.name))
        return categories, faults

    def _sums(self) -> tuple[tuple[float, ...], tuple[int, ...]]:
        reading, kept = self._reading, self._kept
        sums = np.array([np.nansum(column[kept]) for column in reading.numbers.T])
        for place, cells in reading.special.items():
            sums[place] = 0.0 if place in self._text else np.nansum(cells.as_numbers()[kept])
        return tuple(sums.tolist()), tuple(reading.empty_cells()[kept].sum(axis=0).tolist())

    def _suspect_numbers(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The columns of numbers that have leading zeros, and those that look like ids."""
        reading, features = self._reading, self._roles.features
        settled = self._text.keys() | reading.numeric
        padded = (
            place
            for place in reading.special.keys() - settled
            if any(map(PADDED.fullmatch, self._table.text[features[place]].spellings))
        )
        names = [self._table.names[column] for column in features]
        serial = look_like_ids(reading.numbers, self._kept, names)
        return tuple(sorted(padded)), tuple(place for place in serial if place not in settled)

    def _unused_types(self) -> Iterator[str]:
        for place in sorted(self._reading.special.keys() - self._text.keys()):
            column, title = self._roles.features[place], self._reading.title(place)
            text = self._table.stored(column, ()).text
            is_partly = (
                text.kind is ColumnType.PARTLY_LABELLED and column not in self._roles.numeric
            )
            if place in self._follow_up.numeric and text.kind >= ColumnType.CATEGORY:
                yield f"the type of {title}, since another site can only read numbers"
            elif (
                is_partly and not self._reading.special[place].is_empty[text.codes != UNKNOWN].all()
            ):
                yield (
                    f"the value labels of {title}, which cover only some of its numbers. "
                    "Name codes for missing values with --na, or pass --categorical or --numeric"
                )
