"""How the model of all subjects was chosen, and its components."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.report.pictures import HALF, THIRD, Picture, edge_pictures, picture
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
from pcovr_gpu.report.relevance import orientation, related_outcomes
from pcovr_gpu.report.section import Section, labelled
from pcovr_gpu.solver.model import Structure

_MOST_COMPONENTS, _MOST_ITEMS = 12, 40


class ChosenComponents(Section):
    tables = ("cv_curve", "weights", "loadings", "outcome_loadings", "scores")
    most_maps = 6

    def cv_curve(self) -> pd.DataFrame | None:
        analysis, curves = self.analysis, self.analysis.curves
        if not curves and analysis.fit.parts[0].choice.cv_losses is None:
            return None
        tables = []
        for k, (targets, model) in enumerate(analysis.parts):
            outcome = {"outcome": targets[0]} if len(analysis.parts) > 1 else {}
            tables.append(curves[k].assign(**outcome) if curves else loss_table(model, outcome))
        return pd.concat(tables)

    def weights(self) -> pd.DataFrame | None:
        return self._by_component("feature", self.data.features, "x_weights")

    def loadings(self) -> pd.DataFrame | None:
        return self._by_component("feature", self.data.features, "x_loadings")

    def outcome_loadings(self) -> pd.DataFrame | None:
        return self._by_component("outcome", self.analysis.targets, "y_loadings")

    def scores(self) -> pd.DataFrame | None:
        return self._by_component("id", self.data.ids, "x_scores")

    def _by_component(self, title: str, labels: list[str], name: str) -> pd.DataFrame | None:
        parts = self.analysis.fit.parts
        if any(part.structure is None for part in parts):
            return None
        prefixes = [f"{target}: " for target in self.analysis.targets] if len(parts) > 1 else [""]
        names = [
            f"{prefix}component {r + 1}"
            for prefix, part in zip(prefixes, parts, strict=True)
            for r in range(part.n_components)
        ]
        values = [to_numpy(getattr(part.structure, name)) for part in parts]
        if name == "y_loadings":
            return labelled(title, labels, self.analysis.sign * block_diag(*values), names)
        return labelled(title, labels, np.hstack(values), names)

    @property
    def is_on_brain(self) -> bool:
        return any(map(can_draw_brain, self.data.layouts.values()))

    def of_part(self, k: int) -> dict[str, Any]:
        (targets, model), part = self.analysis.parts[k], self.analysis.fit.parts[k]
        found = {"targets": targets, "model": model, "n_components": part.n_components}
        found |= {"tuning": self._tuning(k), "has_ridge": np.any(part.setting("ridge") or 0)}
        if not part.n_components or (kept := part.structure) is None:
            return found | {"shares": None}
        signs, outcomes = orientation(self.analysis, k)
        signs, outcomes = signs[:_MOST_COMPONENTS], outcomes[:_MOST_COMPONENTS]
        loadings = to_numpy(kept.x_loadings)[:, :_MOST_COMPONENTS] * signs
        found |= self._loading_pictures(loadings / np.sqrt((part.n_weighted or part.n_samples) - 1))
        shares, related = (
            _shares(targets, kept, part.block_names),
            related_outcomes(self.analysis, k),
        )
        if related is not None:
            shares.loc[len(shares)] = ["Relates to", *related[:_MOST_COMPONENTS]]
        if len(targets) > 1 and outcomes:
            shares.loc[len(shares)] = ["Drawn to rise with", *outcomes]
        flipped = [str(r + 1) for r in np.flatnonzero(signs < 0)]
        notes = {"is_judged": related is not None, "is_oriented": bool(outcomes)}
        return found | notes | {"shares": shares, "flipped": flipped}

    def _tuning(self, k: int) -> list[Picture]:
        model, part = self.analysis.parts[k][1], self.analysis.fit.parts[k]
        curves = self.analysis.curves
        plots: dict[str, Callable[..., Any]] = {}
        if part.choice.ridge_losses is not None:
            plots["Held-out error by ridge"] = partial(plot_ridge_curve, model)
        if curves:
            counts = partial(plot_component_curve, curves[k], part.n_components)
            plots["Held-out error and share explained by components"] = counts
        elif part.choice.cv_losses is not None:
            plots["Cross-validation curve"] = partial(plot_cv_curve, model)
        if part.choice.ridge_losses is None:
            plots["Singular values and threshold"] = partial(plot_spectrum, model)
        return [picture(plot, description, HALF) for description, plot in plots.items()]

    def _loading_pictures(self, loadings: np.ndarray) -> dict[str, Any]:
        """Edges as maps and drawings, and the other predictors as one heat map."""
        data = self.data
        shown = {f"Component {r + 1}": v for r, v in enumerate(loadings.T[: self.most_maps])}
        is_item, maps = np.ones(len(loadings), dtype=bool), []
        for source, layout in data.layouts.items():
            is_item &= ~data.columns_of(source)
            for name, values in shown.items():
                title = name if data.source_of is None else f"{name}, x{source + 1}"
                draw = partial(plot_edge_map, values[data.columns_of(source)], layout)
                maps.append(picture(draw, f"Loadings of {title}", THIRD, title))
        items, of_items = np.flatnonzero(is_item), None
        strongest = np.argsort(-np.abs(loadings[items]).max(axis=1), kind="stable")[:_MOST_ITEMS]
        if len(rows := np.sort(items[strongest])):
            draw = partial(plot_loadings, loadings[rows], [data.features[j] for j in rows])
            size = 3.6 + 0.4 * loadings.shape[1], 1 + 0.17 * len(rows)
            of_items = picture(draw, "Loadings by item", size)
        edges = [drawn for name, v in shown.items() for drawn in edge_pictures(data, v, name)]
        counts = {"items_shown": len(rows), "n_items": len(items)}
        return {"maps": maps, "edges": edges, "item_picture": of_items} | counts


def _shares(targets: list[str], kept: Structure, blocks: list[str] | None) -> pd.DataFrame:
    names = ["Predictors", *targets, *(f"Share in {name}" for name in blocks or ())]
    arrays = kept.x_explained, kept.y_explained, kept.block_shares
    shares = np.vstack([to_numpy(a) for a in arrays if a is not None])[:, :_MOST_COMPONENTS]
    texts = np.vectorize("{:.1%}".format)(shares)
    return labelled("Component", names, texts, [str(r + 1) for r in range(shares.shape[1])])
