"""What the releases pickled and saved here. Each recipe uses only names that its release had."""

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import pcovr_gpu as pc
from pcovr_gpu import io, report, simulate, solver

X = (np.arange(1, 145).reshape(24, 6) ** 3 % 149) / 500
NOISE = (np.arange(48).reshape(24, 2) ** 2 % 13) / 50
Y = pd.DataFrame(X[:, :2] + X[:, 2:4] + NOISE, columns=["a", "b"])
GAPS = Y.mask(np.arange(48).reshape(24, 2) % 10 == 1)
LABELS = pd.Series(np.where(Y["a"] > Y["a"].median(), "high", "low"), name="a")
CONFOUNDS = pd.DataFrame({"site": list("abc") * 8, "motion": np.arange(24) % 5})


def tuned():
    return pc.PcovRnnpCV(6, cv=3, ridge=[0.1, 1], rule="min", rotation="varimax")


def scaled():
    return make_pipeline(StandardScaler(), pc.CompactPCovR(2))


def dataset():
    return io.Dataset(X, Y, [f"s{i}" for i in range(24)], list("uvwxyz"))


FIRST_MODELS = {
    "PcovRnnp": lambda: pc.PcovRnnp([0.1, 0.2], blocks=list("pppqqq")).fit(X, Y),
    "PcovRnnpCV": lambda: tuned().fit(X, Y),
    "PCovR": lambda: pc.PCovR([1, 2], cv=3).fit(X, Y["a"]),
    "IndividualModels": lambda: pc.IndividualModels(tuned()).fit(X, Y),
}
FIRST_RESULTS = {
    "FittedPath": lambda: tuned().fit(X, Y).path(),
    "Evaluation": lambda: pc.evaluate(tuned(), X, Y, cv=3),
    "PermutationTest": lambda: pc.permutation_test(tuned(), X, Y["a"], cv=3, n_permutations=4),
    "Bootstrap": lambda: pc.bootstrap(tuned(), X, Y, n_resamples=4),
    "Analysis": lambda: report.Analysis(dataset(), tuned().fit(X, Y)),
    "EdgeLayout": lambda: io.EdgeLayout.of(list("abcd")),
    "ReadOptions": lambda: io.ReadOptions(nodes=4),
    "GramRoot": lambda: solver.gram_sqrt(X),
    "Study": lambda: simulate.gaussian_study(4, 5, 1, vaf=0.5, n_test=1),
}
SECOND_MODELS = FIRST_MODELS | {
    "CompactPCovR": lambda: pc.CompactPCovR([1, 2], partial_outcomes=True).fit(
        X, GAPS, confounds=CONFOUNDS
    ),
    "PCovRClassifier": lambda: pc.PCovRClassifier(2, class_weight="balanced").fit(X, LABELS),
    "IndividualModels-gaps": lambda: pc.IndividualModels(
        pc.CompactPCovR(2), partial_outcomes=True
    ).fit(X, GAPS),
    "MatrixLog": lambda: make_pipeline(pc.MatrixLog(), pc.CompactPCovR(2)).fit(X, Y),
}
SECOND_RESULTS = FIRST_RESULTS | {
    "ClassifierEvaluation": lambda: pc.evaluate(pc.PCovRClassifier(2), X, LABELS, cv=3),
    "PatternTest": lambda: pc.pattern_test(
        pc.CompactPCovR(2), X, Y, feature_sets=list("pq") * 3, n_permutations=9
    ),
    "Reliability": lambda: pc.split_half(pc.CompactPCovR(2), X, Y, n_splits=2),
    "Analysis-compact": lambda: report.Analysis(dataset(), pc.CompactPCovR(2).fit(X, Y)),
}
BLOCKS = {"first": slice(3), "last": slice(3, None)}
MODELS = SECOND_MODELS | {
    "StackedBlocks": lambda: pc.StackedBlocks(pc.CompactPCovR(2), BLOCKS).fit(X, Y),
    "StackedBlocks-classes": lambda: pc.StackedBlocks(pc.PCovRClassifier(2), BLOCKS).fit(X, LABELS),
    "CompactPCovR-iterative": lambda: pc.CompactPCovR(2, solver="iterative").fit(X, Y),
    "MatrixLog-columns": lambda: make_pipeline(
        pc.MatrixLog(columns=slice(3)), pc.CompactPCovR(2)
    ).fit(X, Y),
}
RESULTS = SECOND_RESULTS | {
    "Evaluation-stack": lambda: pc.evaluate(
        pc.StackedBlocks(pc.CompactPCovR(2), BLOCKS), X, Y, cv=3
    ),
    "NamedSource": lambda: io.NamedSource("rest", "matrices"),
}
RELEASES = {
    "d76f12f": (FIRST_MODELS, FIRST_RESULTS),
    "84fbc11": (SECOND_MODELS, SECOND_RESULTS),
    "6370434": (MODELS, RESULTS),
}


SQUARED = make_pipeline(FunctionTransformer(lambda X: X**2), Ridge(0.01))

# Checkpoints of 84fbc11 and 6370434, each stopped after its first task.
RUNS = {
    "classifier": lambda **options: (
        pc.evaluate(pc.PCovRClassifier(2), X, LABELS, cv=3, **options).probabilities
    ),
    "compact": lambda **options: (
        pc.permutation_test(
            pc.CompactPCovR(2), X, Y, cv=3, n_permutations=70, confounds=CONFOUNDS, **options
        ).null
    ),
    "split-half": lambda **options: pc.split_half(tuned(), X, Y, n_splits=2, **options).patterns,
    "pipeline": lambda **options: (
        pc.permutation_test(scaled(), X, Y, cv=3, n_permutations=9, **options).null
    ),
    "pipeline-confounds": lambda **options: (
        pc.evaluate(scaled(), X, Y, cv=3, confounds=CONFOUNDS, **options).predictions
    ),
    "function": lambda **options: pc.evaluate(SQUARED, X, Y, cv=3, **options).predictions,
}


def subclass_of(kind):
    """A user's subclass. Unlike our own classes, its digest covers the order of its attributes."""
    return type(f"Own{kind.__name__}", (kind,), {"__module__": __name__})


def every_subclass(**options):
    inner = [subclass_of(kind)() for kind in (pc.PcovRnnp, pc.PcovRnnpCV, pc.PCovR, pc.MatrixLog)]
    compact = subclass_of(pc.CompactPCovR)(2)
    inner += [subclass_of(pc.IndividualModels)(compact), subclass_of(pc.StackedBlocks)(compact, {})]
    model = subclass_of(pc.PCovRClassifier)(2)
    type(model).others = inner  # The digest covers whatever a user's class holds.
    return pc.evaluate(model, X, LABELS, cv=3, **options).probabilities


# Checkpoints that only 6370434 can have written, stopped in the same way.
SUBCLASS_RUNS = {"subclasses": every_subclass}
