"""Work out between which rows a permutation test may shuffle the outcomes.

Four things restrict that. The user's blocks are sets of exchangeable rows, such as sites. The
user's groups, such as families, are never taken apart. A person's scans move together. Strata are
sets of rows with the same missing outcomes, the same categorical confounds and the same session,
and no row leaves its stratum. The result is a `Scheme`: the rule by which permutations are drawn.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import TrainingData, check_labels, parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.design.hidden_persons import warn_of_order_effects, warn_of_split_copies
from pcovr_gpu.inference.design.nesting import is_nested, joint_codes, nested_scheme
from pcovr_gpu.inference.design.persons import Scans, first_rows, places_within, sets_by_person
from pcovr_gpu.inference.design.scheme import Scheme
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.inference.design.wording import NUMBER_OF_SCANS, SESSIONS, describe, name_of
from pcovr_gpu.solver.data import observed_patterns

Strata = dict[str, np.ndarray]  # the name of each variable that rows must share, and its codes (N,)

_EXCHANGES = ("within", "whole", "both")
# Strata leave fewer rows whose outcome a permutation can change. A variable defines strata only if
# at least this share of those rows remains.
_MIN_SHARE_STILL_MOVABLE = 0.5


def make_scheme(
    study: Study,
    count: int,
    blocks: Any,
    exchange: str | None,
    permutations: Any = None,
    *,
    sessions: Any = None,
) -> Scheme:
    """Build a study's scheme as `scheme_of` does, and warn if it splits rows that look alike."""
    scheme = scheme_of(
        study.data,
        study.output_names,
        count,
        blocks,
        exchange,
        permutations,
        group_name=study.group_name,
        sessions=sessions,
    )
    if permutations is None and study.data.persons is None:
        warn_of_split_copies(scheme, study.data, study.copies)
    return scheme


def scheme_of(
    data: TrainingData,
    outcome_names: Sequence[str],
    count: int,
    blocks: Any,
    exchange: str | None,
    permutations: Any = None,
    *,
    group_name: str = "group",
    sessions: Any = None,
) -> Scheme:
    """Build the permutation scheme from a user's arguments, and refuse one that changes nothing.

    `sessions` (N,) labels each person's scans. Without it, they are taken in the order of the rows.
    """
    assert data.seed is not None
    Y, is_default = data.y.values, exchange is None
    if permutations is None:
        names = {"groups": group_name, "blocks": name_of(blocks, "block")}
        levels = {"groups": _own_groups(data), "blocks": check_labels(blocks, len(Y), "blocks")}
        if exchange is None:
            has_only_groups = blocks is None and levels["groups"] is not None
            exchange = "both" if has_only_groups else "within"
        parameters.one_of("exchange", exchange, _EXCHANGES)
        template = Scheme(parameters.integer("n_permutations", count), data.seed, exchange)
        scheme = _drawn_scheme(data, template, levels, check_labels(sessions, len(Y), "sessions"))
        scheme = replace(
            scheme,
            description=describe(scheme.by_outcomes(Y.shape[1])[0][1], len(Y), levels, names),
            sites={
                names[kind]: codes
                for kind, codes in levels.items()
                if codes is not None and data.are_sites(codes)
            }
            | dict(scheme.sites),
        )
    elif blocks is None and exchange is None:
        scheme = _scheme_from_permutations(data, data.seed, permutations)
    else:
        raise ValueError("Pass either permutations, or blocks and exchange, but not both.")
    for columns, outcome_scheme in scheme.by_outcomes(Y.shape[1]):
        changes = outcome_scheme.can_change(Y[:, columns]).any(axis=0)
        if not changes.all():
            raise _no_change_error(outcome_scheme, outcome_names[columns[np.argmin(changes)]])
    if is_default and scheme.level == "groups" and data.persons is None:
        warn_of_order_effects(data, outcome_names, group_name)
    return scheme


def _no_change_error(scheme: Scheme, outcome: str) -> ValueError:
    """Make the error for a scheme under which an outcome always stays as it is."""
    message = (
        f"With exchange={scheme.exchange!r}, no permutation changes {outcome!r}. Exchanging "
        "'within' needs blocks in which the outcome varies; 'whole' needs blocks of equal size; "
        "and a group trades places only with another of its size."
    )
    if scheme.scans is not None:
        message += " Persons move whole, so a block needs several of them."
    return ValueError(message)


def _own_groups(data: TrainingData) -> np.ndarray | None:
    """Return the groups (N,), unless there are none or they are merely the persons."""
    if data.groups is None or (data.persons is not None and is_nested(data.groups, data.persons)):
        return None
    return data.groups


def _scheme_from_permutations(data: TrainingData, seed: int, permutations: Any) -> Scheme:
    """Check the user's own permutations (B, N), and wrap them in a scheme."""
    orders = np.asarray(parameters.on_host(permutations))
    n_rows = len(data.y.values)
    is_table = orders.ndim == 2 and orders.dtype.kind in "iu" and orders.shape[1] == n_rows
    if not (is_table and len(orders) and np.all(np.sort(orders, axis=1) == np.arange(n_rows))):
        allowed = f"an array (B, {n_rows}) in which each row holds 0 to {n_rows - 1} once"
        parameters.refuse("permutations", allowed, permutations)
    missing = np.isnan(data.y.values)
    if missing.any() and any(np.any(missing[order] != missing) for order in orders):
        raise ValueError("permutations must exchange only rows that lack the same outcomes.")
    return Scheme(
        len(orders), seed, "given", user_orders=orders, description="The permutations were our own."
    )


def _drawn_scheme(
    data: TrainingData,
    template: Scheme,
    levels: dict[str, np.ndarray | None],
    sessions: np.ndarray | None,
) -> Scheme:
    """Build the scheme of rows, or of whole persons. `levels` has the groups and the blocks."""
    groups, blocks = levels["groups"], levels["blocks"]
    if data.persons is None:
        n_rows = len(data.y.values)
        return _stratified_scheme(data, partial(_scheme_of_rows, template, groups, blocks, n_rows))
    if groups is None and blocks is None:  # Every kind of exchange then means whole persons.
        template = replace(template, exchange="within")
    places = places_within(data.persons, sessions)
    # Outcomes and predictors may both drift from visit to visit, so a scan should trade with the
    # same visit of another person. Persons trade only if they have the same set of strata, so
    # strata by a scan's place within its person pair those with the same number of scans.
    visits = ({} if sessions is None else {SESSIONS: sessions}) | {NUMBER_OF_SCANS: places}
    scheme_for = partial(_scheme_of_persons, template, groups, blocks, data.persons, places)
    scheme = _stratified_scheme(data, scheme_for, visits)
    kept = [codes for name, codes in visits.items() if name in scheme.strata_names]
    if kept and kept[0].any() and data.are_sites(kept[0]):
        return replace(scheme, sites={"session": kept[0]})
    return scheme


def _scheme_of_rows(
    template: Scheme,
    groups: np.ndarray | None,
    blocks: np.ndarray | None,
    n_rows: int,
    strata: Strata,
) -> Scheme:
    """Build a scheme in which each row moves by itself, as far as its group allows."""
    stratum_of = joint_codes(np.zeros(n_rows), *strata.values())
    return nested_scheme(replace(template, strata_names=tuple(strata)), groups, blocks, stratum_of)


def _scheme_of_persons(
    template: Scheme,
    groups: np.ndarray | None,
    blocks: np.ndarray | None,
    persons: np.ndarray,
    places: np.ndarray,
    strata: Strata,
) -> Scheme:
    """Build a scheme in which persons move whole. All arrays are codes (N,) of the rows.

    Two persons can trade places if their scans lie in the same strata and blocks.
    """
    stratum_of = joint_codes(np.zeros(len(persons)), *strata.values())
    if blocks is not None and not is_nested(persons, blocks):
        stratum_of = joint_codes(stratum_of, blocks)  # Each scan must stay in its own block.
    scans = Scans.of(persons, places, stratum_of)
    return nested_scheme(
        replace(template, strata_names=tuple(strata), scans=scans),
        None if groups is None else groups[first_rows(persons)],
        None if blocks is None else sets_by_person(blocks, persons),
        sets_by_person(stratum_of, persons),
    )


def _stratified_scheme(
    data: TrainingData, scheme_for: Callable[[Strata], Scheme], visits: Strata | None = None
) -> Scheme:
    """Choose the strata for each set of outcomes, and build the scheme that respects them.

    The levels of a categorical confound may differ in variance, so rows stay within their level,
    unless that leaves too few rows free to move. `visits` holds alternative strata that pair the
    scans of different persons. Only the first of them that leaves enough rows free is used.
    """
    visits = visits or {}
    candidates = visits | data.categorical_confounds()
    outcome_schemes = []
    crossed = []  # the variables whose levels the permutations have to cross
    for columns, _ in observed_patterns(data.y.values):
        Y = data.y.values[:, columns]
        strata = _missingness_strata(Y)
        scheme = scheme_for(strata)
        loosest = scheme
        for name, codes in candidates.items():
            if name in visits and strata.keys() & visits.keys():
                continue
            stricter = scheme_for(strata | {name: codes})
            # If persons with the same number of scans mostly share their outcome, that number is a
            # confound, and the strata are needed most. So for visits, row numbers stand in for Y:
            # a row counts as free if it has any partner, even one with the same outcome.
            values = np.arange(len(Y), dtype=float)[:, None] if name in visits else Y
            can_test = name not in visits or stricter.can_change(Y).any(axis=0).all()
            if can_test and _leaves_enough(stricter, loosest, values):
                scheme = stricter
                strata = strata | {name: codes}
            elif name not in crossed:
                crossed.append(name)
        outcome_schemes.append((columns, scheme))
    _warn_of_crossed_strata(crossed)
    if len(outcome_schemes) == 1:
        return outcome_schemes[0][1]
    respected = {name: codes for name, codes in candidates.items() if name not in crossed}
    joint_scheme = scheme_for(_missingness_strata(data.y.values) | respected)
    return replace(joint_scheme, outcome_schemes=tuple(outcome_schemes))


def _leaves_enough(stricter: Scheme, looser: Scheme, values: np.ndarray) -> bool:
    """Say whether `stricter` changes enough rows of `values` (N, Q), compared with `looser`."""
    left, before = (scheme.can_change(values).mean(axis=0) for scheme in (stricter, looser))
    return bool(np.all(left >= _MIN_SHARE_STILL_MOVABLE * before))


def _warn_of_crossed_strata(crossed: list[str]) -> None:
    """Warn of the variables whose levels the permutations have to mix."""
    if NUMBER_OF_SCANS in crossed:
        warn_user(
            "Too few persons have a partner with as many scans, so persons trade outcomes whatever "
            "their number of scans. If the predictors change from scan to scan together with the "
            "outcome or with that number, p-values may be too small: remove the session as a "
            "confound."
        )
    if confounds := [name for name in crossed if name not in (SESSIONS, NUMBER_OF_SCANS)]:
        warn_user(
            f"Too few rows could trade places within the levels of the confounds {confounds}, so "
            "the permutations cross them. If those levels differ in variance, p-values may be too "
            "small: pass blocks (--exchange-blocks) within which rows are alike."
        )


def _missingness_strata(Y: np.ndarray) -> Strata:
    """Return strata that keep missing outcomes in their rows.

    Who lacks an outcome often depends on site or diagnosis, so it must not be shuffled.
    """
    missing = np.isnan(Y)
    if not missing.any():
        return {}
    return {"the pattern of missing outcomes": joint_codes(missing)}
