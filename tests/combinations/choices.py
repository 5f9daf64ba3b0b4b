"""What a user can choose, which choices are refused, and cases that hold every pair of them."""

import itertools
import random
from types import SimpleNamespace

from sklearn.base import is_classifier

from pcovr_gpu import (
    CompactPCovR,
    IndividualModels,
    PCovR,
    PCovRClassifier,
    PcovRnnp,
    PcovRnnpCV,
    StackedBlocks,
)

# A new estimator needs one line here: the model, and the command's options for it.
MODELS = {
    "penalised": (PcovRnnp(0.05, ridge=0.1), "--lam 0.05 --ridge 0.1"),
    "tuned": (PcovRnnpCV(8, cv=3, rule="min"), "--lams 8 --cv 3 --rule min"),
    "classical": (PCovR([2, 3], cv=3), "--method pcovr --n-components 2,3 --cv 3"),
    "compact": (CompactPCovR(), "--method compact"),
    "iterative": (CompactPCovR(solver="iterative"), "--method compact --solver iterative"),
    "individual": (IndividualModels(PcovRnnpCV(8, cv=3)), "--individual --lams 8 --cv 3"),
    "individual compact": (IndividualModels(CompactPCovR()), "--individual --method compact"),
    "classifier": (PCovRClassifier(), ""),
    "small classifier": (PCovRClassifier(3), "--n-components 3"),
    "balanced classifier": (PCovRClassifier(class_weight="balanced"), "--class-weight balanced"),
    "stack": (StackedBlocks(CompactPCovR(ridge=0.3), None), "--stack --ridge 0.3"),
    "stack of classes": (StackedBlocks(PCovRClassifier(ridge=0.3), None), "--stack --ridge 0.3"),
}
SWITCHES = (
    "wide",
    "groups",
    "persons",
    "blocks",
    "x_gaps",
    "y_gaps",
    "embedding",
    "float32",
    "tight",
)
CHOICES = {
    "model": list(MODELS),
    "task": [
        "fit", "evaluate", "permutation_test", "pattern_test", "bootstrap", "split_half",
        "calibrate_and_validate", "validate", "pcovr fit", "pcovr evaluate", "pcovr validate",
    ],
    "wrapper": [None, "subclass", "own fit", "idle step", "learning step"],
    "confounds": [None, "both", "x", "y"],
    "backend": [None, "torch", "strict arrays"],
    "intervals": [None, "for a new group", "of varying width"],
    "presented": [None, "in other units", "in another order"],
    **{name: [False, True] for name in SWITCHES},
}  # fmt: skip
COMMANDS = [task for task in CHOICES["task"] if task.startswith("pcovr")]


def takes_gaps(model):
    return hasattr(
        model.estimator if isinstance(model, StackedBlocks) else model, "partial_outcomes"
    )


def has_blocks(case):
    return case.blocks or isinstance(MODELS[case.model][0], StackedBlocks)


def exists(case):
    """Whether the choices can be put into a call at all."""
    classifies = is_classifier(MODELS[case.model][0])
    if case.task.startswith("pcovr"):  # its reader leaves out subjects who have no class
        is_python = case.wrapper is not None or case.backend == "strict arrays"
        return not is_python and not (classifies and case.y_gaps)
    return not (case.task in ("fit", "validate") and classifies and case.confounds == "y")


def refusals(case):
    """The words of each error that these choices deserve."""
    model = MODELS[case.model][0]
    classifies, resamples = is_classifier(model), case.task in ("bootstrap", "split_half")
    is_command = case.task.startswith("pcovr")
    reasons = {
        "learns from the rows": case.wrapper == "learning step"
        and (resamples or case.task == "pattern_test"),
        "other than IndividualModels": resamples and isinstance(model, IndividualModels),
        "must be a regressor": classifies and case.task == "calibrate_and_validate",
        "cannot be removed from classes": classifies and case.confounds == "y",
        "has no class": classifies and case.y_gaps,
        "needs --method compact or --individual" if is_command else "partial_outcomes=True": (
            case.y_gaps and not classifies and not takes_gaps(model)
        ),
    }
    return [words for words, applies in reasons.items() if applies]


def _pairs(case):
    return set(itertools.combinations(vars(case).items(), 2))


def covering_cases(choices=CHOICES):
    """Cases that run, with every pair that can; then a refused case for each pair that cannot."""
    rng = random.Random(0)
    # Few random cases are commands that exist, so those get draws of their own.
    commands = CHOICES | {"task": COMMANDS, "wrapper": [None]}
    sources = [choices] * 5000 + [commands] * 500 if choices is CHOICES else [choices] * 1500
    drawn = (SimpleNamespace(**{k: rng.choice(v) for k, v in each.items()}) for each in sources)
    pool = [(case, _pairs(case), len(refusals(case))) for case in drawn if exists(case)]
    cases, covered = [], set()
    for n_refusals in (0, 1):
        left = [(case, pairs - covered) for case, pairs, n in pool if n == n_refusals]
        while left := [each for each in left if each[1]]:
            case, new = max(left, key=lambda each: len(each[1]))
            cases.append(case)
            covered |= new
            left = [(other, pairs - new) for other, pairs in left]
    return cases, covered


def name_of(case):
    return "-".join(k if v is True else f"{k}={v}" for k, v in vars(case).items() if v)
