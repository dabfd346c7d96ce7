"""A warning keeps its code wherever it is stored, and names change only through its fields."""

import json
import pickle

import pytest
from support import classification, fit, shards

from rsnag_common.notices import Notice, in_report, report_entries
from rsnag_server.membership.roster import Roster

ALIASED = Notice("aliased", "Fixed at 0: '1', '2' and not '12'.", terms=["1", "2"])


def records(notices):
    return [notice.record for notice in notices]


def test_a_notice_survives_json_pickle_and_a_checkpoints_roster():
    entries = json.loads(json.dumps(report_entries([ALIASED, ALIASED])))
    assert entries["warnings"] == [str(ALIASED)]
    assert (
        records(in_report(entries))
        == records([pickle.loads(pickle.dumps(ALIASED))])
        == [ALIASED.record]
    )
    roster = Roster(1)
    roster.warnings.append(ALIASED)
    assert records(Roster.restored(1, json.loads(json.dumps(roster.saved()))).warnings) == [
        ALIASED.record
    ]


def test_an_earlier_releases_warnings_have_no_code_of_their_own():
    assert [notice.code for notice in in_report({"warnings": ["Stopped."]})] == ["other"]


def test_renaming_touches_only_what_the_field_lists():
    swapped = ALIASED.renamed("terms", {"1": "2", "2": "a\\b"}.get)
    assert swapped == "Fixed at 0: '2', 'a\\\\b' and not '12'."
    assert (swapped.code, swapped.fields) == ("aliased", {"terms": ["2", "a\\b"]})


def test_a_resumed_search_keeps_its_warnings_codes(tmp_path):
    sources = shards(*classification(60, 4))
    options = {"C": (0.1, 1.0), "cv": 3, "method": "gd", "max_rounds": 4, "folds_at_once": 1}
    expected, seen = fit(sources, **options).report["warning_details"], []
    with pytest.raises(KeyboardInterrupt):
        fit(
            sources,
            lambda progress: seen.append(progress) or len(seen) == 18,
            out=tmp_path,
            **options,
        )
    found = fit(sources, out=tmp_path, resume=True, **options).report["warning_details"]
    assert [each["code"] for each in found] == [each["code"] for each in expected]
    assert {each["code"] for each in found} == {"short_of_tolerance"}
