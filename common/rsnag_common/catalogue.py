"""Everything that can leave a site, gathered from the statements of the replies and the methods."""

from rsnag_common.methods import METHODS
from rsnag_common.replies import REPLIES
from rsnag_common.replies.statement import KEPT, SEEN, SUMMED, Disclosure


def catalogue() -> dict[Disclosure, str]:
    """Each disclosure, with the most that the coordinator learns of it under masks."""
    rules = [rule for statement in REPLIES.values() for rule in statement.rules.values()]
    fates = [(rule.disclosure, rule.under_masks) for rule in rules if rule.disclosure is not None]
    for method in METHODS.values():
        fates += [(each, SUMMED) for each in (*method.sends, *method.prepares)]
    found = dict(fates)
    for fate in (KEPT, SUMMED, SEEN):
        found |= {disclosure: how for disclosure, how in fates if how == fate}
    return found
