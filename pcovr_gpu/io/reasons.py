"""The reasons for leaving a subject out, worded for `Dataset.dropped` and for a manuscript."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reason:
    """One kind of reason. Details, such as the name of the missing value, follow its words."""

    listed: str  # As it is said of one subject, in the table of those who were left out.
    past_tense: str  # As a manuscript says it of several. "{were}" becomes "was" for just one.

    def text(self, details: str) -> str:
        """Write the reason for one subject."""
        return f"{self.listed} {details}"


LACKS_LABEL = Reason("lacks its", "lacked a value for")
LACKS = Reason("lacks", "lacked")
HAS_MISSING = Reason("has missing", "had missing")
NOT_IN_TABLE = Reason("has predictors, but is not in", "had predictors but {were} not in")
ONLY_IN_TABLE = Reason("in the table, but has no", "{were} in the table but had no")
NOT_IN_SOURCE = Reason("in the table, but not in", "{were} in the table but not in")
# `exclusion_clause` takes the first reason that starts a text, so "lacks its" must precede "lacks".
_REASONS = LACKS_LABEL, LACKS, HAS_MISSING, NOT_IN_TABLE, ONLY_IN_TABLE, NOT_IN_SOURCE

MISSING_PREDICTORS = HAS_MISSING.text("predictors")
NO_PREDICTORS = ONLY_IN_TABLE.text("predictors")


def exclusion_clause(text: str, count: int) -> str:
    """Say that `count` subjects were left out for one reason, as in "2 lacked the outcome age".

    `text` comes from `Dataset.dropped`, a plain table that a user can also fill.
    """
    for reason in _REASONS:
        if text.startswith(f"{reason.listed} "):
            verb = reason.past_tense.format(were="was" if count == 1 else "were")
            return f"{count:,} {verb}{text.removeprefix(reason.listed)}"
    return f"{count:,} for the reason “{text}”"
