"""The README, the docs and the notebooks run as they stand."""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))


@pytest.mark.manual
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
@pytest.mark.filterwarnings("ignore")
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch, request):
    import nbclient
    import nbformat

    if 'environ[\\"EPIJAX_DATA' in path.read_text(encoding="utf-8"):
        request.getfixturevalue("data_dir")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=str(tmp_path))
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.manual
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_a_pages_code_runs_without_a_warning_or_nan(page, tmp_path, monkeypatch, capsys, request):
    if "EPIJAX_DATA" in code_of(page):
        request.getfixturevalue("data_dir")
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "docs/admissions.csv", tmp_path)
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")
    assert "nan" not in capsys.readouterr().out


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http|#)([\w./-]+)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
