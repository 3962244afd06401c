"""Puts the notebooks, which lie beside this folder, into the site."""

import re
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


@event_priority(100)  # Before the plugin that renders them.
def on_files(files, config):
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File(f"notebooks/{path.name}", str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(html, **_):
    """A notebook's links to the manual, which MkDocs does not resolve."""
    return re.sub(r'href="\.\./docs/([\w-]+)\.md"', r'href="../../\1/"', html)
