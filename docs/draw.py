"""Redraw the manual's pictures from its examples: ``python docs/draw.py [PAGE ...]``.

A picture under ``figures/examples`` is the figure that is open where the page shows it.
"""

import doctest
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent
PICTURE = re.compile(r"!\[[^]]*]\(((?:\.\./)?figures/examples/[\w-]+\.png)\)")
STYLE = {
    "figure.figsize": (7, 3.4),
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def draw(page: Path) -> None:
    pieces, names = PICTURE.split(page.read_text(encoding="utf-8")), {}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for text, picture in zip(pieces[::2], [*pieces[1::2], None], strict=True):
        examples = doctest.DocTestParser().get_doctest(text, names, page.name, None, 0)
        runner.run(examples, clear_globs=False)
        names = examples.globs
        if picture:
            plt.savefig(page.parent / picture, dpi=100)
            plt.close("all")


if __name__ == "__main__":
    plt.rcParams.update(STYLE)
    for path in map(Path, sys.argv[1:] or sorted(DOCS.rglob("*.md"))):
        draw(path)
