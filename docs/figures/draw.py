"""Draws the manual's figures: python docs/figures/draw.py [PAGE ...]

An image that follows a block of Python shows the last figure that the block made. `epijax demo` makes demo.png,
and benchmarks/sizes.py makes sizes.png.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n!\[[^\]]*\]\((\S+)\))?", re.DOTALL | re.MULTILINE)

plt.switch_backend("agg")
for page in [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    while blocks and not blocks[-1][1]:
        blocks.pop()
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(DOCS / "admissions.csv", folder)
        for code, image in blocks:
            exec(code, names)
            if image:
                plt.savefig(DOCS / image, dpi=80)
            plt.close("all")
