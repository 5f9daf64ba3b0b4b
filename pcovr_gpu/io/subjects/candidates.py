"""Choose among the candidate ways to match the IDs of two sides of a study.

Each side may have several places that could hold IDs, such as columns or file names, and their
spellings may match in several ways. A place is claimed if something marks it as IDs, such as its
name or the user's choice. "Ours" is the side of the predictors, and "theirs" is the table of
subjects.
"""

from dataclasses import dataclass

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.subjects.ids import PART, Matching
from pcovr_gpu.io.subjects.places import Place
from pcovr_gpu.io.tables import name_key

_MIN_SUBJECTS = 3  # Fewer subjects than this can match by chance.
# Numbers that fill much of their range, such as 1 to 50, easily agree by chance. Such a weak match
# must cover more than this share of the side with fewer rows.
_MIN_SHARE_OF_WEAK_MATCH = 0.8


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way to match the subjects: a place of IDs on each side, and the pairs that they give."""

    ours: Place
    theirs: Place
    matching: Matching

    @property
    def is_claimed(self) -> bool:
        """Whether both places are marked as IDs, or share a name and match one to one."""
        if self.ours.is_claimed and self.theirs.is_claimed:
            return True
        if not self.ours.name:
            return False
        return name_key(self.ours.name) == name_key(self.theirs.name) and self.is_one_to_one

    @property
    def is_one_to_one(self) -> bool:
        return not (self.matching.our_repeats or self.matching.their_repeats)

    @property
    def is_weak(self) -> bool:
        """Whether either place holds small numbers, which could have matched by chance."""
        return self.ours.is_dense or self.theirs.is_dense

    @property
    def uses_row_counter(self) -> bool:
        """Whether either place only holds consecutive numbers."""
        return self.ours.counts_rows or self.theirs.counts_rows

    @property
    def n_subjects(self) -> int:
        return self.matching.n_subjects

    def has_places_of(self, other: "Candidate") -> bool:
        """Whether two candidates take their IDs from the same two places."""
        return self.ours is other.ours and self.theirs is other.theirs

    def describe_pair(self, row: int) -> str:
        """Say, for a message, which of their IDs one of our rows is matched to."""
        our_id = self.ours.labels[row]
        their_id = self.theirs.labels[self.matching.pairs[row]]
        return f"{our_id!r} in {self.ours.title} to {their_id!r} in {self.theirs.title}"


def is_credible(candidate: Candidate, max_subjects: int) -> bool:
    """Whether a candidate is unlikely to have matched by chance.

    `max_subjects` is the number of rows on the shorter side. The more easily a kind of ID agrees
    by chance, the more of those rows must match: small numbers, then other numbers, then text.
    """
    if candidate.is_claimed:
        return True
    places = (candidate.ours, candidate.theirs)
    if candidate.is_weak:
        # A row counter that nothing marks as IDs only repeats the order of the rows.
        is_unclaimed = not any(place.is_claimed for place in places)
        if candidate.uses_row_counter and is_unclaimed and not _is_shuffled_count(candidate):
            return False
        threshold = max(_MIN_SUBJECTS - 1, _MIN_SHARE_OF_WEAK_MATCH * max_subjects)
        return candidate.is_one_to_one and candidate.n_subjects > threshold
    if any(place.numbers is not None for place in places):
        return candidate.n_subjects >= max(_MIN_SUBJECTS, max_subjects / 2)
    return candidate.n_subjects >= max(_MIN_SUBJECTS, max_subjects / 4)


def _is_shuffled_count(candidate: Candidate) -> bool:
    """Whether the numbers are such as 1001, 1002 and so on, and contradict the order of the rows.

    Ranks and row numbers start at 0 or 1, so numbers that start this high are taken for IDs,
    whatever their columns are called.
    """
    numbers = candidate.ours.numbers
    starts_high = numbers is not None and bool(numbers.min() > len(numbers))
    return starts_high and any(i != j for i, j in candidate.matching.pairs.items())


def clearly_best(candidates: list[Candidate], average_runs: bool) -> Candidate:
    """Return the best candidate, and warn or raise if a serious rival contradicts it."""
    largest = max(candidate.n_subjects for candidate in candidates)

    def is_large(candidate: Candidate) -> bool:
        return 2 * candidate.n_subjects > largest

    def merit(candidate: Candidate) -> tuple[int, ...]:
        """The criteria that rank the candidates, the most important first."""
        return (
            is_large(candidate) and not candidate.is_weak,
            candidate.n_subjects,
            candidate.is_one_to_one,
            candidate.matching.closeness,
            candidate.is_claimed,
        )

    def has_no_forbidden_repeats(candidate: Candidate) -> bool:
        matching = candidate.matching
        return not matching.their_repeats and (average_runs or not matching.our_repeats)

    contenders = [c for c in candidates if is_large(c) or not c.is_weak]
    best = max(contenders, key=merit)
    # The best candidate may have won only because it overlooks a subject's second row. So a rival
    # from the same two places replaces it, if the rival has all of its pairs and more.
    for rival in contenders:
        if rival.has_places_of(best) and best.matching.pairs.items() < rival.matching.pairs.items():
            best = rival
    for rival in filter(has_no_forbidden_repeats, contenders):
        disputed_row = rival.matching.conflict(best.matching)
        if disputed_row is not None:
            _settle_conflict(best, rival, disputed_row)
    return best


def _settle_conflict(best: Candidate, rival: Candidate, disputed_row: int) -> None:
    """Decide between two candidates that pair one of our rows differently.

    Return silently if `best` is clearly right, warn if it is probably right, and otherwise raise.
    """
    only_rival_is_weak = rival.is_weak and not best.is_weak
    only_best_is_weak = best.is_weak and not rival.is_weak
    best_is_closer = best.matching.closeness > rival.matching.closeness and not only_best_is_weak
    rival_is_chance = 2 * rival.n_subjects <= best.n_subjects and (
        rival.n_subjects < _MIN_SUBJECTS or rival.matching.closeness == PART
    )
    if (
        rival_is_chance
        or (only_rival_is_weak and rival.uses_row_counter)
        or (best_is_closer and rival.has_places_of(best))
    ):
        return
    row = disputed_row if disputed_row in best.matching.pairs else next(iter(best.matching.pairs))
    examples = (
        f"one reading matches {best.describe_pair(row)}, "
        f"and another {rival.describe_pair(disputed_row)}"
    )
    only_rival_is_claimed = rival.is_claimed and not best.is_claimed
    if (only_rival_is_weak or best_is_closer) and not only_rival_is_claimed:
        warn_user(
            f"The IDs can be read in two ways: {examples}. The first, which is the closer match, "
            "was used. To be sure, name the ID columns (--id, --x-id)."
        )
        return
    raise ValueError(
        f"The IDs are ambiguous: {examples}. Name the ID columns (--id, --x-id), or spell them "
        "alike."
    )


def fullest_that_agrees(best: Candidate, candidates: list[Candidate]) -> Candidate:
    """Return the candidate with the most pairs among the best one and those that agree with it.

    Another column may hold the IDs of more subjects. It is trusted if it never contradicts `best`
    and repeats at least half of its pairs.
    """
    best_pairs = best.matching.pairs.items()
    min_shared = max(_MIN_SUBJECTS, len(best_pairs) / 2)
    agreeing = [
        candidate
        for candidate in candidates
        if candidate.is_one_to_one
        and candidate.matching.conflict(best.matching) is None
        and len(best_pairs & candidate.matching.pairs.items()) >= min_shared
    ]
    return max([best, *agreeing], key=lambda candidate: len(candidate.matching.pairs))
