"""The README, the docs and the notebooks run as they stand."""

import re
import shutil
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXPECTED_WARNING = "epijax has not been tested with|IProgress not found"  # NumPyro's bars, without ipywidgets.


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))


def run(notebook, folder):
    """Its kernel is another process, which pytest's filters of warnings do not reach."""
    import nbclient

    with warnings.catch_warnings(action="ignore"):  # Those of Jupyter's client.
        return nbclient.execute(notebook, cwd=str(folder))


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def warnings_in(outputs):
    printed = "".join(output["text"] for output in outputs if output.get("name") == "stderr")
    return [found for found in re.findall(r"\w*Warning: .*", printed) if not re.search(EXPECTED_WARNING, found)]


@pytest.mark.manual
def test_a_warning_in_a_notebook_is_noticed(tmp_path):
    from nbformat import v4

    notebook = v4.new_notebook(cells=[v4.new_code_cell("import numpy\nnumpy.log(0)")])
    assert warnings_in(outputs_of(run(notebook, tmp_path))) == ["RuntimeWarning: divide by zero encountered in log"]


@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_and_draws_with_no_new_warning(path, tmp_path, monkeypatch, request):
    import nbformat

    if 'environ[\\"EPIJAX_DATA' in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data_dir")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    shown = warnings_in(outputs_of(notebook))  # The reader sees these, so they are meant.
    outputs = outputs_of(run(notebook, tmp_path))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [warning for warning in warnings_in(outputs) if warning not in shown] == []


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_a_pages_code_runs_without_a_warning_or_nan(page, tmp_path, monkeypatch, capsys, request):
    if "EPIJAX_DATA" in code_of(page):
        request.getfixturevalue("data_dir")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/admissions.csv", tmp_path)
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http|#)([\w./-]+)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
