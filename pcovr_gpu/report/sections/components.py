"""How the model of all subjects was chosen, and its components.

A set of components is those of one fit. A model has one set, or one for each outcome, or one for
each block of predictors in a stack (a weighted sum of models). Shapes use P for the predictors and
R for the components.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.inference.structure import MOST_JUDGED
from pcovr_gpu.report.analysis import MAX_SHOWN_OUTCOMES
from pcovr_gpu.report.component_sets import ComponentSet, count_in_words
from pcovr_gpu.report.pictures import (
    HALF_WIDTH,
    THIRD_WIDTH,
    Picture,
    edge_pictures,
    title_with_source,
)
from pcovr_gpu.report.plots import (
    can_draw_brain,
    loss_table,
    plot_component_curve,
    plot_cv_curve,
    plot_edge_map,
    plot_loadings,
    plot_ridge_curve,
    plot_spectrum,
)
from pcovr_gpu.report.relevance import NEGLIGIBLE_R, orientation, related_outcomes, verdicts_of
from pcovr_gpu.report.section import Section, labelled
from pcovr_gpu.report.structure_table import sorted_correlations, with_explained_variances
from pcovr_gpu.solver.data import invert_deviation
from pcovr_gpu.solver.solution import Structure

# The page has room for this many components of a set. The CSV files hold all of them.
_MAX_SHOWN_COMPONENTS = MOST_JUDGED
# An item is a predictor that is not an edge of a connectome. A heat map can name this many.
_MAX_SHOWN_ITEMS = 40


class ChosenComponents(Section):
    """The section with the tuning curves, and each component's explained variance and loadings."""

    tables = (
        "cv_curve",
        "weights",
        "loadings",
        "outcome_loadings",
        "scores",
        "component_correlations",
        "held_out_components",
    )
    negligible_r = NEGLIGIBLE_R
    most_maps = 6  # The edges of at most this many components are drawn, since drawing is slow.

    def cv_curve(self) -> pd.DataFrame | None:
        """Tabulate the cross-validated loss at each setting tried, for each set of components."""
        analysis, curves = self.analysis, self.analysis.curves
        if not curves and analysis.component_sets[0].part.choice.cv_losses is None:
            return None
        tables = []
        for k, component_set in enumerate(analysis.component_sets):
            label_columns = {}
            if component_set.outcome:
                label_columns["outcome"] = component_set.outcome
            if component_set.block:
                label_columns["block"] = component_set.block
            if curves:
                tables.append(curves[k].assign(**label_columns))
            else:
                tables.append(loss_table(component_set.model, label_columns))
        return pd.concat(tables)

    def weights(self) -> pd.DataFrame | None:
        return self._by_component("feature", self.data.features, "x_weights")

    def loadings(self) -> pd.DataFrame | None:
        return self._by_component("feature", self.data.features, "x_loadings")

    def outcome_loadings(self) -> pd.DataFrame | None:
        return self._by_component("outcome", self.analysis.targets, "y_loadings")

    def scores(self) -> pd.DataFrame | None:
        return self._by_component("id", self.data.ids, "x_scores")

    def component_correlations(self) -> pd.DataFrame | None:
        """Tabulate the predictors' correlations with the components, one set below the other."""
        tables = [
            with_explained_variances(sorted_correlations(each, self.data.features), each)
            for each in self.analysis.component_sets
            if each.part.n_formed
        ]
        return pd.concat(tables, ignore_index=True) if tables else None

    @cached_property
    def verdicts(self) -> pd.DataFrame:
        """Whether each component relates to each outcome when held out, or an empty table."""
        return verdicts_of(self.analysis)

    def held_out_components(self) -> pd.DataFrame | None:
        """Tabulate each component's held-out correlation with each outcome, with the verdict."""
        table, analysis = self.verdicts, self.analysis
        if table.empty:
            return None
        names = [each.names for each in analysis.component_sets]
        limits = np.sort(analysis.sign * table[["lower", "upper"]].to_numpy(), axis=1)
        return pd.DataFrame(
            {
                "component": [
                    names[k][r] for k, r in zip(table["set"], table["component"], strict=True)
                ],
                "outcome": [analysis.targets[q] for q in table["target"]],
                "r": analysis.sign * table["r"],
                "lower": limits[:, 0],
                "upper": limits[:, 1],
                "verdict": table["verdict"],
            }
        )

    def _by_component(self, title: str, labels: list[str], field: str) -> pd.DataFrame | None:
        """Tabulate one `field` of the fitted `Structure`, with a column for each component.

        The first column is headed `title` and holds the rows' `labels`. Return None if the model
        kept only its coefficients.
        """
        parts = self.analysis.fit.parts
        if any(part.structure is None for part in parts):
            return None
        names = [
            name for component_set in self.analysis.component_sets for name in component_set.names
        ]
        matrices = [to_numpy(getattr(part.structure, field)) for part in parts]
        if field == "y_loadings":
            # If each outcome has its own model, it has no loading on the other models' components.
            return labelled(title, labels, self.analysis.sign * block_diag(*matrices), names)
        return labelled(title, labels, np.hstack(matrices), names)

    @property
    def is_on_brain(self) -> bool:
        """Whether any edges are drawn on a glass brain, which is wider than a circle."""
        return any(can_draw_brain(layout) for layout in self.data.layouts.values())

    def shown_sets(self) -> Iterator[dict[str, Any]]:
        """Yield the template's values for each set of components that the page shows."""
        for k, component_set in enumerate(self.analysis.component_sets):
            if component_set.block or k < MAX_SHOWN_OUTCOMES:
                yield self._template_values(component_set, k)

    def _template_values(self, component_set: ComponentSet, set_index: int) -> dict[str, Any]:
        """Collect the texts, tables and pictures that the page shows for one set of components."""
        part, titles = component_set.part, self.analysis.block_titles
        heading_suffix = ""
        if component_set.outcome:
            heading_suffix += f" for {component_set.outcome}"
        if component_set.block:
            heading_suffix += f" for {titles.get(component_set.block, component_set.block)}"
        values = vars(component_set) | {
            "n_components": part.n_components,
            "is_estimate": part.choice.n_components_error is not None,
            "count": count_in_words(part),
            "n_formed": part.n_formed,
            "suffix": heading_suffix,
            "tuning": self._tuning_pictures(component_set, set_index),
            "has_ridge": np.any(part.setting("ridge") or 0),
        }
        if part.n_formed == 0 or part.structure is None:
            return values | {"shares": None}

        signs, rises_with = orientation(self.analysis, component_set)
        signs, rises_with = signs[:_MAX_SHOWN_COMPONENTS], rises_with[:_MAX_SHOWN_COMPONENTS]
        loadings = _standardised_loadings(part)[:, : len(signs)] * signs
        values |= self._loading_pictures(loadings, component_set)

        block_titles = [titles.get(name, name) for name in part.block_names or ()]
        shares = _explained_variance_table(component_set.targets, part.structure, block_titles)
        for row in self._held_out_rows(set_index, signs):
            shares.loc[len(shares)] = row
        if len(component_set.targets) > 1 and rises_with:
            shares.loc[len(shares)] = ["Drawn to rise with", *rises_with]
        return values | {
            "shares": shares,
            "is_judged": not self.verdicts.empty,
            "is_shrunk": np.any(part.setting("lam") or 0),
            "correlations": self._item_correlations(component_set, signs),
            "is_oriented": bool(rises_with),
            "flipped": [str(r + 1) for r in np.flatnonzero(signs < 0)],
        }

    def _held_out_rows(self, set_index: int, signs: np.ndarray) -> Iterator[list[str]]:
        """Yield the page's rows with a set's held-out correlations and related outcomes.

        `signs` (R,) holds the factor, 1 or -1, with which each component is drawn.
        """
        if self.verdicts.empty:
            return
        verdicts, targets = self.verdicts[self.verdicts["set"] == set_index], self.analysis.targets
        for q in verdicts["target"].unique()[:MAX_SHOWN_OUTCOMES]:
            r = self.analysis.sign * signs * verdicts.loc[verdicts["target"] == q, "r"]
            yield [f"Held-out r with {targets[q]}", *map(_two_decimals, r)]
        yield ["Relates to", *related_outcomes(verdicts, targets)]

    def _item_correlations(self, component_set: ComponentSet, signs: np.ndarray) -> Any:
        """Tabulate the strongest correlations of the predictors that are not edges, if any."""
        is_item = np.ones(len(self.data.features), dtype=bool)
        for source in self.data.layouts:
            is_item &= ~self.data.columns_of(source)
        items = np.array(self.data.features, dtype=object)[is_item]
        table = sorted_correlations(component_set, self.data.features).iloc[:, : len(signs)] * signs
        table = table[table.index.isin(items)]
        if table.empty:
            return None
        ranks = table.abs().max(axis=1).rank(method="first", ascending=False)
        table = table[(ranks <= _MAX_SHOWN_ITEMS).to_numpy()]
        numbers = [str(r + 1) for r in range(len(signs))]
        texts = np.vectorize(_two_decimals)(table.to_numpy())
        return labelled("Component", list(table.index), texts, numbers)

    def _tuning_pictures(self, component_set: ComponentSet, set_index: int) -> list[Picture]:
        """Draw the curves that show how the penalty and the number of components were chosen."""
        model, part, curves = component_set.model, component_set.part, self.analysis.curves
        plots: dict[str, Callable[..., Any]] = {}
        if part.choice.ridge_losses is not None:
            plots["Error at each ridge penalty"] = partial(plot_ridge_curve, model)
        if curves:
            draw = partial(plot_component_curve, curves[set_index], part.n_components)
            plots["Error and explained variance by number of components"] = draw
        elif part.choice.cv_losses is not None:
            plots["Cross-validation curve"] = partial(plot_cv_curve, model)
        if part.choice.ridge_losses is None:
            plots["Singular values and threshold"] = partial(plot_spectrum, model)
        owner = component_set.block or component_set.outcome
        ending = f", for {owner}" if owner else ""
        return [Picture(plot, f"{title}{ending}", HALF_WIDTH) for title, plot in plots.items()]

    def _loading_pictures(
        self, set_loadings: np.ndarray, component_set: ComponentSet
    ) -> dict[str, Any]:
        """Draw a set's loadings, and return the pictures under the names that the template uses.

        `set_loadings` has a row for each of the set's predictors, and a column for each component.
        Edges are drawn as maps of nodes by nodes, and on a brain or in a circle. The other
        predictors, the items, share one heat map.
        """
        data = self.data
        loadings = np.zeros((len(data.features), set_loadings.shape[1]))
        loadings[component_set.columns] = set_loadings
        is_in_set = np.isin(np.arange(len(loadings)), component_set.columns)
        drawn_components = {
            f"Component {r + 1}": column for r, column in enumerate(loadings.T[: self.most_maps])
        }

        is_item = is_in_set.copy()
        edge_maps = []
        for source, layout in data.layouts.items():
            is_in_source = data.columns_of(source)
            is_item &= ~is_in_source
            if not is_in_set[is_in_source].any():
                continue
            for name, column in drawn_components.items():
                title = title_with_source(name, data, source)
                draw = partial(plot_edge_map, column[is_in_source], layout, label="Loading")
                edge_maps.append(Picture(draw, f"Loadings of {title}", THIRD_WIDTH, title))

        items = np.flatnonzero(is_item)
        by_strength = np.argsort(-np.abs(loadings[items]).max(axis=1), kind="stable")
        shown_items = np.sort(items[by_strength[:_MAX_SHOWN_ITEMS]])
        item_picture = None
        if len(shown_items):
            names = [data.features[j] for j in shown_items]
            draw = partial(plot_loadings, loadings[shown_items], names)
            # The figure grows by a column for each component, and by a line for each item.
            owner = component_set.block or component_set.outcome
            title = f"Loadings by item, for {owner}" if owner else "Loadings by item"
            size = 3.6 + 0.4 * loadings.shape[1], 1 + 0.17 * len(shown_items)
            item_picture = Picture(draw, title, size)

        edge_drawings = []
        for name, column in drawn_components.items():
            edge_drawings += edge_pictures(data, column, name, "Loading")
        return {
            "maps": edge_maps,
            "edges": edge_drawings,
            "item_picture": item_picture,
            "items_shown": len(shown_items),
            "n_items": len(items),
        }


def _two_decimals(value: float) -> str:
    return "–" if np.isnan(value) else f"{value:z.2f}".replace("-", "−")


def _standardised_loadings(part: Part) -> np.ndarray:
    """Return the loadings (P, R) in units of each predictor's SD, and divided by √(N − 1).

    This undoes the scaling that the model gave its predictors, including any weights of blocks.
    """
    assert part.structure is not None
    to_sd_units = to_numpy(part.x_scale) * invert_deviation(to_numpy(part.x_deviation))
    n_rows = part.n_weighted or part.n_samples  # Models from old files lack `n_weighted`.
    loadings = to_numpy(part.structure.x_loadings)
    return np.asarray(loadings * to_sd_units[:, None] / np.sqrt(n_rows - 1))


def _explained_variance_table(
    targets: list[str], structure: Structure, block_titles: list[str]
) -> pd.DataFrame:
    """Tabulate the share of the predictors' and each target's variance that components explain.

    If the predictors are in blocks, further rows give each block's share in each component.
    """
    row_names = ["Predictors", *targets, *(f"Share in {title}" for title in block_titles)]
    rows = [to_numpy(structure.x_explained), to_numpy(structure.y_explained)]
    if structure.block_shares is not None:
        rows.append(to_numpy(structure.block_shares))
    shares = np.vstack(rows)[:, :_MAX_SHOWN_COMPONENTS]
    texts = np.vectorize("{:.1%}".format)(shares)
    return labelled("Component", row_names, texts, [str(r + 1) for r in range(shares.shape[1])])
