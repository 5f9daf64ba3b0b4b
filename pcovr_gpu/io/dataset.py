"""A study's aligned arrays, with an account of everyone who was left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.io.pack import Pack
from pcovr_gpu.io.sources import SourceRecord, prefix_of


@dataclass(frozen=True, eq=False)
class Dataset:
    """A study's predictors, outcomes and covariates, with a row for each of N subjects.

    `load_dataset` returns such a data set. Pass `X` and `Y` to `fit` or `evaluate`, with
    `confounds`, and with a column of `labels` as the groups.

    Parameters
    ----------
    X : ndarray of shape (N, P)
        The predictors. A large array is a memory map.
    Y : pandas.DataFrame of shape (N, Q)
        The outcomes: columns of numbers, or one column of classes as text.
    ids : list of str
        The ID of each subject.
    features : list of str
        The name of each predictor.
    features_are_named : bool, default True
        Whether all `features` are names of columns or edges. If not, some are only numbered.
    labels : pandas.DataFrame, optional
        Columns of text with N rows, such as the family or the site. By default there are none.
    confounds : pandas.DataFrame, optional
        The confounds, with N rows and with categories as text. None if there are no confounds.
    weights : ndarray of shape (N,), optional
        The sample weights. None if all subjects count equally.
    source_of : ndarray of int, of shape (P,), optional
        The source of each predictor, counted from 0. None if there is only one source.
    layouts : dict of int to EdgeLayout, optional
        The layout of each source that holds connectomes, under the source's number. By default no
        source holds connectomes.
    dropped : pandas.DataFrame, optional
        The ``id`` of each subject who was left out, and the ``reason``. Empty by default.
    notes : list of str, optional
        Sentences that say how the files were read and matched. Empty by default.
    n_dropped_predictors : int, default 0
        How many predictors were left out for missing values.
    diagonals : ndarray of shape (up to 5, nodes), optional
        The diagonals of the first source's first matrices, which show if they hold correlations.
    table_columns : list of str, default ()
        The names of all columns in the table of subjects, in its order.
    packs : dict, optional
        An entry for each source that was read from a pack. The key is the source's position, and
        the value records the pack's folder and any embedding.
    sources : list, default ()
        A record of each source, which gives its name and title. By default they are numbered.
    persons, sessions : ndarray of str, of shape (N,), optional
        Whose scan each row is, and of which visit, if the files were joined by session. Pass
        `persons` to `evaluate` and the other inference functions.
    selection : str, optional
        The condition by which `where` picked the subjects, in words, such as "visit = 1".

    Examples
    --------
    >>> import pandas as pd
    >>> X, Y = np.array([[0.1, 0.4], [0.3, 0.2]]), pd.DataFrame({"group": ["patient", "control"]})
    >>> data = Dataset(X, Y, ids=["sub-01", "sub-02"], features=["volume", "thickness"])
    >>> data.has_classes, data.columns_of(0).tolist()
    (True, [True, True])
    """

    X: np.ndarray = field(repr=False)
    Y: pd.DataFrame = field(repr=False)
    ids: list[str] = field(repr=False)
    features: list[str] = field(repr=False)
    features_are_named: bool = True
    labels: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    confounds: pd.DataFrame | None = field(default=None, repr=False)
    weights: np.ndarray | None = field(default=None, repr=False)
    source_of: np.ndarray | None = field(default=None, repr=False)
    layouts: dict[int, EdgeLayout] = field(default_factory=dict, repr=False)
    dropped: pd.DataFrame = field(default_factory=lambda: dropped_table([]), repr=False)
    notes: list[str] = field(default_factory=list)
    n_dropped_predictors: int = 0
    diagonals: np.ndarray | None = field(default=None, repr=False)
    table_columns: Sequence[str] = field(default=(), repr=False)
    packs: dict[int, Pack] = field(default_factory=dict, repr=False)
    sources: Sequence[SourceRecord] = field(default=(), repr=False)
    persons: np.ndarray | None = field(default=None, repr=False)
    sessions: np.ndarray | None = field(default=None, repr=False)
    selection: str = field(default="", repr=False)

    @property
    def source_names(self) -> list[str]:
        """Each source's own name, or else x1, x2 and so on."""
        n_sources = 1 if self.source_of is None else self.source_of.max() + 1
        return [record.name for record in self.sources] or [f"x{k + 1}" for k in range(n_sources)]

    @property
    def source_titles(self) -> list[str]:
        """`source_names`, with the file's name added to each default name, such as x1."""
        return [record.title for record in self.sources] or self.source_names

    @property
    def has_classes(self) -> bool:
        """Whether the outcome holds classes in place of numbers."""
        return not pd.api.types.is_numeric_dtype(self.Y.iloc[:, 0])

    @property
    def network_pairs(self) -> np.ndarray | None:
        """The two networks of each edge, of shape (P,), with None for other predictors.

        The whole result is None if no predictor is an edge with known networks.
        """
        pairs = np.full(len(self.features), None)
        for source, layout in self.layouts.items():
            if names := layout.network_pairs:
                prefix = prefix_of(self.source_names[source], len(self.source_names))
                pairs[self.columns_of(source)] = [prefix + name for name in names]
        return pairs if any(pairs) else None

    def columns_of(self, source: int) -> np.ndarray:
        """Find the predictors that came from one source.

        Parameters
        ----------
        source : int
            The source's number: 0 for the `x` of `load_dataset`, and from 1 on for `more_x`.

        Returns
        -------
        ndarray of bool, of shape (P,)
            A mask of the columns of `X`. With only one source, the mask is always all True.
        """
        if self.source_of is None:
            return np.ones(len(self.features), dtype=bool)
        return np.asarray(self.source_of == source)


def dropped_table(rows: list[tuple[str, str]]) -> pd.DataFrame:
    """Make the table of the subjects who were left out, from pairs of an ID and a reason."""
    return pd.DataFrame(rows, columns=["id", "reason"], dtype=object)
