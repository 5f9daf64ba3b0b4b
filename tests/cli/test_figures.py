"""The report's pictures: in the page with their captions, and as files for a manuscript."""

import html
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import pcovr_gpu as pc
from pcovr_gpu import report
from pcovr_gpu.cli import app
from pcovr_gpu.report.captions import CAPTIONS
from tests.cli.conftest import ITEMS, TABLE, X, Y

FIT = "fit --y t.csv --predictors q* --targets <b>age --method compact --outer-cv 2 --out out"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ITEMS.assign(**{"<b>age": TABLE["age"]}).to_csv("t.csv", index=False)

    def run(line):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return run


def test_each_picture_has_a_caption_and_a_file_of_one_column_with_editable_text(run):
    run(f"{FIT} --figures svg")
    page, files = Path("out/report.html").read_text("utf-8"), sorted(Path("out").glob("*.svg"))
    captions = re.findall(r"<figcaption><strong>(.*?)</strong> (.+?)</figcaption>", page)
    assert len(captions) == page.count("<img") == len(files) == 5
    assert files[0].name == "figure-01-held-out-predictions-for-b-age.svg"
    for file, (title, text) in zip(files, captions, strict=True):
        svg = file.read_text("utf-8")
        assert float(re.search(r'width="([\d.]+)pt"', svg)[1]) == pytest.approx(89 / 25.4 * 72)
        assert "</text>" in svg
        assert html.unescape(f"{title} {text}") in Path("out/figure-captions.txt").read_text(
            "utf-8"
        )
    links = re.findall(r'href="#([\w-]+)"', page)
    assert len(links) == page.count("<h2>") - 2  # The summary and the contents come before them.
    assert all(f'id="{link}"' in page for link in links)
    assert f"pcovr_gpu {pc.__version__}" in page.split("Summary")[0]


def test_earlier_figures_are_replaced_but_not_one_that_was_edited(run):
    run(f"{FIT} --figures pdf")
    edited = min(Path("out").glob("*.pdf"))
    assert b"/FontFile2" in edited.read_bytes()  # This is a TrueType font, which editors can set.
    edited.write_text("mine")
    assert "stays as it is" in run(f"{FIT} --figures pdf --overwrite")
    assert len(list(Path("out").glob("*.pdf"))) == 6
    run(f"{FIT} --figures png --overwrite")
    assert [path.read_text() for path in Path("out").glob("*.pdf")] == ["mine"]
    assert plt.imread(min(Path("out").glob("*.png"))).shape[1] == int(89 / 25.4 * 600)


def test_every_plot_has_a_caption():
    assert set(CAPTIONS) == {name for name in report.__all__ if name.startswith("plot_")}


def test_the_help_opens_with_three_examples_and_a_few_options(run):
    opening, rest = run("evaluate --help").split("For a first run:")
    assert opening.count("  pcovr evaluate --") == 3
    assert len(re.findall(r"(?m)^  --", rest.split("\n\n")[0])) == 9


def test_results_show_as_tables_in_a_notebook_and_names_stay_text():
    y, model = TABLE["age"].rename("<b>age"), pc.CompactPCovR(2)
    results = [
        pc.evaluate(model, X, y, cv=2),
        pc.evaluate(pc.PCovRClassifier(), X, y > y.median(), cv=2),
        pc.permutation_test(model, X, y, cv=2, n_permutations=3),
        pc.pattern_test(model, X, y, n_permutations=3),
        pc.split_half(model, X, y, n_splits=2),
        pc.validate(model.fit(X, y), X, y),
    ]
    for result in results:
        assert "<td>&lt;b&gt;age</td>" in result._repr_html_()
    assert f"<td>{results[0].r2[0]:.3g}</td>" in results[0]._repr_html_()
    assert "<td>x_loadings</td>" in pc.bootstrap(model, X, Y, n_resamples=3)._repr_html_()
