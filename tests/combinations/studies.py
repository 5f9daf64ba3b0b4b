"""The data and the model of a case: plain for the loops, and dressed up for the library."""

import re
from functools import partial

import array_api_strict
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from pcovr_gpu import IndividualModels, MatrixLog, MemoryBudgetError
from pcovr_gpu.backend import to_numpy
from tests.combinations.choices import MODELS, has_blocks, takes_gaps

N = 60
ROWS = np.arange(N)


class Winsoriser(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A step whose result shows which rows it was fitted to."""

    def fit(self, X, y=None):
        self.limits_ = np.nanquantile(to_numpy(X), [0.1, 0.9], axis=0)
        return self

    def transform(self, X):
        return np.clip(to_numpy(X), *self.limits_)


def subclassed(model, *, own_fit):
    """A subclass that changes nothing. Of `IndividualModels`, the inner estimator is one too."""
    parent, settings = type(model), model.get_params(deep=False)

    def fit(self, X, y, **design):
        return parent.fit(self, X, y, **design)

    if parent is IndividualModels:
        settings["estimator"] = subclassed(model.estimator, own_fit=own_fit)
    members = {"__module__": __name__} | ({"fit": fit} if own_fit else {})
    return type("Mine", (parent,), members)(**settings)


def configured(model, **settings):
    """A copy with these settings, each where it belongs."""
    known = model.get_params()
    return clone(model).set_params(
        **{k if k in known else f"estimator__{k}": value for k, value in settings.items()}
    )


def matrix_logarithms(X, n_nodes):
    upper, found = np.triu_indices(n_nodes, 1), []
    for edges in X:
        R = np.zeros((n_nodes, n_nodes))
        R[upper] = 0.9 * np.tanh(edges)
        R = R + R.T + np.eye(n_nodes)
        there = np.ix_(*[np.isfinite(R).sum(axis=0) > 1] * 2)
        values, vectors = np.linalg.eigh(R[there])
        R[there] = vectors * np.log(values) @ vectors.T
        found.append(R[upper])
    return np.array(found)


class Study:
    """`X`, `Y` and `plain_model` are for the loops; `given_x` and its kin are for the library."""

    def __init__(self, case):
        self.case, rng = case, np.random.default_rng(1)
        self.n_nodes = 17 if case.wide else 5
        self.first, self.second = np.triu_indices(self.n_nodes, 1)
        self.table = pd.DataFrame({"motion": rng.normal(size=N), "site": list("abc") * (N // 3)})
        traits = rng.normal(size=(N, 2)) + 0.4 * self.table[["motion"]].to_numpy()
        self.edges = self._edges(traits, rng)
        self.X = matrix_logarithms(self.edges, self.n_nodes) if case.embedding else self.edges
        self.classifies = is_classifier(MODELS[case.model][0])
        self.Y = self._outcomes(traits, rng)
        self.persons = ROWS // 2 if case.persons else None
        # No fold splits these: the families that the user names, or else the persons.
        self.groups = ROWS // (4 if case.persons else 2) if case.groups else self.persons
        self.blocks = np.where(self.first == 0, "hub", "rest") if has_blocks(case) else None
        self._present(rng)

    def _edges(self, traits, rng):
        """Fisher z of time series whose coupling follows the traits."""
        loadings = rng.normal(size=self.n_nodes) + traits @ rng.normal(size=(2, self.n_nodes)) / 2
        series = rng.normal(size=(N, self.n_nodes, 60))
        series += 0.7 * loadings[..., None] * rng.normal(size=(N, 1, 60))
        edges = np.arctanh([np.corrcoef(each)[self.first, self.second] for each in series])
        if self.case.x_gaps:
            edges[np.ix_(ROWS % 11 == 3, (self.first == 1) | (self.second == 1))] = np.nan
        return edges

    def _outcomes(self, traits, rng):
        Y = traits @ rng.normal(size=(2, 3)) + 0.4 * rng.normal(size=(N, 3))
        if self.classifies:
            cuts = np.quantile(Y[:, 0], [0.3, 0.7] if self.case.wide else [0.4])
            labels = np.array(list("uvw"), dtype=object)[np.digitize(Y[:, 0], cuts)]
            return np.where((ROWS == 7) & self.case.y_gaps, None, labels)
        if self.case.y_gaps:
            Y[ROWS % 5 == 2, 1] = np.nan
        return Y

    def _present(self, rng):
        """Other units, or another order of the nodes and the outcomes."""
        n_edges, presented = len(self.first), self.case.presented
        self.columns, self.outcomes = np.arange(n_edges), np.arange(3)
        self.x_units, self.y_units, self.given_table = np.ones(n_edges), np.ones(3), self.table
        if presented == "in another order":
            numbers, nodes = np.zeros((self.n_nodes,) * 2, int), rng.permutation(self.n_nodes)
            numbers[self.first, self.second] = numbers[self.second, self.first] = self.columns
            self.columns, self.outcomes = numbers[nodes[self.first], nodes[self.second]], [2, 0, 1]
            self.given_table = self.table[["site", "motion"]]
        if presented == "in other units":
            if not self.case.embedding:  # correlations have no units
                self.x_units = 10 ** rng.uniform(-2, 2, n_edges)
            self.y_units = np.array([1e3, 1e-2, 7])
            self.given_table = self.table.assign(motion=50 * self.table["motion"] + 3)
        self.given_x = self.edges[:, self.columns] * self.x_units
        self.given_y = self.Y if self.classifies else self.Y[:, self.outcomes] * self.y_units
        self.given_x.flags.writeable = self.given_y.flags.writeable = False

    def per_outcome(self, values, *, in_units=False):
        """The loops' `values` (..., Q) as the library is to give them."""
        if self.classifies:
            return values
        return values[..., self.outcomes] * (self.y_units if in_units else 1)

    def per_predictor(self, values, *, in_units=False):
        """The same for (Q, P). In units, they are coefficients."""
        values = self.per_outcome(values.T, in_units=in_units).T[:, self.columns]
        return values / self.x_units if in_units else values

    def design(self, rows=ROWS, table=None):
        """The arguments of `fit` for these rows."""
        found = {} if self.groups is None else {"groups": self.groups[rows]}
        if self.case.confounds:
            found["confounds"] = (self.table if table is None else table).iloc[rows]
            if not self.classifies or self.case.confounds == "y":
                found["deconfound"] = self.case.confounds
        return found

    def plain_model(self, columns=slice(None)):
        model = MODELS[self.case.model][0]
        gaps = {"partial_outcomes": self.case.y_gaps} if takes_gaps(model) else {}
        blocks = None if self.blocks is None else self.blocks[columns]
        return configured(model, impute=self.case.x_gaps, blocks=blocks, **gaps)

    def budget(self):
        """Little more than what the error of too small a budget asks for."""
        if not self.case.tight:
            return None
        model, y = configured(self.plain_model(), max_memory=1), np.resize(np.eye(3), (N, 3))
        confounds = self.table if self.case.confounds else None
        with pytest.raises(MemoryBudgetError) as refusal:
            model.fit(self.X, y.argmax(axis=1) if self.classifies else y, confounds=confounds)
        return int(1400 * float(re.search(r"at least (\S+) kB", str(refusal.value))[1]))

    def given_model(self):
        case = self.case
        model = configured(
            self.plain_model(self.columns),
            backend="torch" if case.backend == "torch" else None,
            dtype="float32" if case.float32 else None,
            max_memory=self.budget(),
        )
        if case.wrapper in ("subclass", "own fit"):
            model = subclassed(model, own_fit=case.wrapper == "own fit")
        steps = [("log", MatrixLog())] if case.embedding else []
        step = {"idle step": FunctionTransformer, "learning step": Winsoriser}.get(case.wrapper)
        steps += [("step", step())] if step else []
        return Pipeline([*steps, ("model", model)]) if steps else model

    def placed_x(self):
        if self.case.backend != "strict arrays":
            return self.given_x
        return array_api_strict.asarray(self.given_x, device=array_api_strict.Device("device1"))

    def call(self, function):
        """An inference function, with all arguments but its own."""
        design = self.design(table=self.given_table)
        if self.case.persons:
            design |= {"persons": self.persons, "groups": self.groups if self.case.groups else None}
        return partial(function, self.given_model(), self.placed_x(), self.given_y, **design)
