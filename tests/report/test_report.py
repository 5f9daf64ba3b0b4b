import base64
import csv
import os
import re
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from pcovr_gpu import PCovRClassifier, PcovRnnpCV, bootstrap, evaluate, permutation_test, report
from pcovr_gpu.io import Dataset, EdgeLayout, write_csv
from pcovr_gpu.report.sections import Overview
from tests.support import assert_close, make_data

X, Y = make_data(50, 6)
HOSTILE = ["<script>document.title='x'</script>", r"$\nonsense$ & 年齢"]


@pytest.fixture(scope="module")
def analysis():
    outcomes, model = pd.DataFrame(Y, columns=HOSTILE), PcovRnnpCV(20, cv=3)
    return report.Analysis(
        Dataset(X, outcomes, list(map(str, range(50))), [*HOSTILE, *"abcd"], notes=HOSTILE),
        model.fit(X, outcomes),
        evaluate(model, X, outcomes, cv=3),
        permutation_test(model, X, outcomes, cv=3, n_permutations=9),
        bootstrap(model, X, outcomes, n_resamples=10),
        warnings=HOSTILE,
    )


@pytest.fixture(scope="module")
def page(analysis, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    report.write_report(analysis, path)
    return path


def test_names_stay_text_in_the_page_and_its_plots(page):
    html = page.read_text(encoding="utf-8")
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    sources = re.findall(r'(?:src|href)="([^"#][^"]*)"', html)
    assert all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    drawn = {
        text
        for source in sources
        for text in ElementTree.fromstring(base64.b64decode(source.split(",")[1])).itertext()
    }
    assert set(HOSTILE) <= drawn


def test_the_page_in_a_browser(page, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None and not os.environ.get("PCOVR_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not installed")
    # The report allows no script of its own, so a parent page inspects it.
    (tmp_path / "probe.html").write_text(
        f'<iframe src="{page.as_uri()}" width="400" onload="const d = this.contentDocument;'
        "document.title = [d.scripts.length, d.images.length,"
        "[...d.images].filter(image => image.naturalWidth > 0).length,"
        'd.documentElement.scrollWidth <= 400].join()"></iframe>'
    )
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-background-networking "
        "--allow-file-access-from-files"
    )
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path}",
        "--dump-dom",
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>0,10,10,true</title>" in dom


def test_plots_draw_the_results_on_the_given_axes(analysis):
    curve, scatter, spectrum = Figure().subplots(3)
    model = analysis.model
    assert report.plot_cv_curve(model, ax=curve) is curve
    assert_close(curve.lines[0].get_ydata(), model.cv_losses_.mean(axis=0))
    assert [line.get_xdata()[0] for line in curve.lines[1:]] == [model.lam_min_, model.lam_1se_]
    report.plot_predictions(analysis.evaluation, HOSTILE[1], ax=scatter)
    assert_close(
        scatter.collections[0].get_offsets()[:, 1], analysis.evaluation.predictions[0, :, 1]
    )
    report.plot_spectrum(model, ax=spectrum)
    assert len(spectrum.lines[0].get_xdata()) == model.n_components_


def test_edge_maps_group_nodes_by_network():
    layout = EdgeLayout.of(list("abc"), ["x", "y", "x"])
    ax = report.plot_edge_map(np.array([1.0, 2, 3]), layout, ax=Figure().subplots())
    assert ax.images[0].get_array().filled(0).tolist() == [[0, 2, 1], [2, 0, 3], [1, 3, 0]]


def test_no_cell_of_a_csv_is_a_formula(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "\t=a", " =a", "a;=b", "a\r=b"]
    write_csv(pd.DataFrame({"=name": names, "value": -1.5}), tmp_path / "t.csv")
    for delimiter in ",;":
        with (tmp_path / "t.csv").open(newline="") as file:
            cells = [cell.strip() for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} <= {"-1.5"}
    assert list(pd.read_csv(tmp_path / "t.csv")["value"]) == [-1.5] * 8


def test_the_roc_curve_encloses_the_auc():
    result = evaluate(
        PCovRClassifier(), X, Y[:, 0] + 8 * np.sin(np.arange(50)) > 10, cv=3, repeats=2
    )
    curve = report.plot_roc(result, ax=Figure().subplots()).lines[1]
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(
        result.auc, abs=0.005
    )
    bins = report.plot_calibration(result, ax=Figure().subplots()).lines[1]
    assert np.mean(bins.get_ydata()) == pytest.approx(result.indicators.mean())


def test_the_circle_joins_the_nodes_of_the_strongest_edges():
    layout = EdgeLayout.of(list("abcd"), ["x", "y", "x", "y"])
    assert layout.network_pairs == ["x -- y", "x -- x", "x -- y", "x -- y", "y -- y", "x -- y"]
    ax = report.plot_circle([0, -3, 0, 1, 2, 0], layout, top=2, ax=Figure().subplots())
    for chord, nodes, is_red in zip(ax.patches, ax.collections[::-1], (True, False), strict=True):
        assert_close(chord.get_path().vertices[::2], np.asarray(nodes.get_offsets()))
        assert (chord.get_edgecolor()[0] > chord.get_edgecolor()[2]) == is_red


def test_the_glass_brain_puts_an_edge_at_its_coordinates():
    pytest.importorskip("nilearn")
    places = [[-30, 10, 20], [40, -50, 5], [0, 0, 0]]
    with pytest.raises(ValueError, match="no coordinates"):
        report.plot_glass_brain([1, 0, 0], EdgeLayout.of(list("abc")), ax=Figure().subplots())
    layout = EdgeLayout.of(list("abc"), coordinates=places)
    figure = report.plot_glass_brain([1, 0, 0], layout, ax=Figure().subplots()).figure
    drawn = [sorted(line.get_xydata().tolist()) for ax in figure.axes for line in ax.lines]
    assert len(drawn) == 3
    assert [[-30, 10], [40, -50]] in drawn


def opening(analysis):
    return Overview(analysis).opening()


def test_the_opening_says_what_how_well_and_how_sure(analysis):
    what, well, sure, warned = opening(analysis)
    best = int(analysis.evaluation.r2.argmax())
    assert "from 6 predictors in 50 subjects" in what
    assert f"{analysis.evaluation.r2[best]:.0%} of the variance in {HOSTILE[best]}" in well
    assert f"{analysis.evaluation.interval()['lower'][best]:.2f} to" in sure
    remarks = (
        "from a separate model of that outcome alone, corrected for testing several outcomes, "
        "too few"
    )
    assert f"9 permutations give p = 0.1 ({remarks}" in sure
    assert "2 warnings" in warned
    noise = replace(analysis.evaluation, r2=np.array([-0.1, 0.0]))
    assert "no better than the mean" in opening(replace(analysis, evaluation=noise))[1]
    assert "none is claimed" in opening(replace(analysis, evaluation=None))[1]
