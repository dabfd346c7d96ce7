"""What a site says of itself and of its data before anything is computed."""

from dataclasses import replace

from rsnag_common import messages as m
from rsnag_common.replies.statement import Disclosure, FieldRule, Own, Statement

ROWS = Disclosure("how many rows it has, and how many of them a job uses or leaves out")
MESSAGE = Disclosure(
    "an error message or a note, which without a policy may quote a path, a line and a bad cell",
    ("a fault in the data", "--cv", "--test", "--evaluate"),
)
SUMS = Disclosure("each column's sum", ("--missing mean",))
EMPTY_CELLS = Disclosure(
    "how many of a column's cells are empty", ("--missing mean", "a fault in the data")
)
WEIGHT = Disclosure("the total weight of its rows")

IDENTITY = Disclosure(
    "its name, its address, whether it has --out and --test, and a hash of its data, which can "
    "confirm a guess of that data"
)
_PUBLIC_KEYS = Disclosure(
    "its public keys, and whether its policy lists its peers", ("--secure-aggregation",)
)
_NAMES = Disclosure(
    "the names of its columns and of their categories, and which columns look like ids or codes"
)
_CLASSES = Disclosure(
    "the different labels, if they are words or could be classes: two values, or up to 20 whole "
    "numbers"
)
_TALLIES = Disclosure(
    "how many of a text column's cells are filled, numbers or dates, and a 10-bit hash of each "
    "different value",
    ("a column of text",),
)
_VALUE_LABELS = Disclosure(
    "the codes that its file declares value labels for, with a hash of each label",
    ("a label with value labels", "such a column read by code"),
)
_INDICES = Disclosure("which of the file's indices are in use", ("a very wide sparse file",))
_FILTERED = Disclosure(
    "how many rows the job's filter leaves out, and which words that it names do not occur",
    ("--formula", "--where"),
)
_START = Disclosure("its objective's starting values", ("--objective",))

HELLO = Statement(
    m.Hello,
    {
        **dict.fromkeys(("name", "fingerprint", "keeps_log", "keeps_models"), Own(IDENTITY)),
        **dict.fromkeys(("has_test", "workbook"), Own(IDENTITY)),
        **dict.fromkeys(("version", "revision", "instance", "probe"), Own(None)),
        **dict.fromkeys(("epoch", "key_epoch", "last_number", "last_checksum"), Own(None)),
    },
)
KEYS = Statement(
    m.Keys,
    {
        **dict.fromkeys(("identity", "fresh", "pins_peers"), Own(_PUBLIC_KEYS)),
        "key_epoch": Own(None),
    },
)
FAILURE = Statement(m.Failure, {"message": Own(MESSAGE), "bad_input": Own(None)})


class _DescriptionStatement(Statement):
    """Sums and weights are asked for again, under masks, once the sites agree on the columns."""

    def visible(self, reply: m.Description) -> m.Description:
        info = reply.info and replace(reply.info, sums=(0.0,) * len(reply.info.sums))
        return replace(reply, info=info, weight=None)


def _of_info(rule: FieldRule, *names: str) -> dict[str, FieldRule]:
    return {f"info.{name}": rule for name in names}


DESCRIPTION = _DescriptionStatement(
    m.Description,
    {
        **_of_info(Own(ROWS), "rows", "dropped_rows"),
        **_of_info(Own(_NAMES), "width", "lowest_index", "columns", "label", "weights", "exposure"),
        **_of_info(Own(_NAMES), "ignored", "absent", "padded", "serial"),
        **_of_info(Own(_NAMES), "hides_columns", "new_columns"),
        **_of_info(Own(_FILTERED), "derivation"),
        **_of_info(Own(_CLASSES), "labels"),
        **_of_info(Own(_TALLIES), "tallies"),
        **_of_info(Own(_VALUE_LABELS), "value_labels"),
        **_of_info(Own(_INDICES), "index_steps"),
        **_of_info(Own(EMPTY_CELLS), "gaps", "empty"),
        **_of_info(Own(MESSAGE), "faults"),
        **_of_info(FieldRule(SUMS, is_sent=any), "sums"),
        "rows": Own(ROWS),
        "dimension": Own(None),
        "batch_size": Own(None),
        "start": Own(_START),
        "weight": FieldRule(WEIGHT),
    },
)
