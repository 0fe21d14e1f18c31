"""Draws the README's chart from the table of docs/performance.md: python -m bench.chart."""

import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot

DOCS = Path(__file__).parents[1] / "docs"
ROW = re.compile(r"\| (.+) binomial \| ([\d.]+) \|.*\| ([\d.]+)× .*: ([\d.]+)× ")
COLOURS = {
    "glmfast": "#d95f02",
    "fastest of glum and scikit-learn": "#7f9fbf",
    "statsmodels": "#999",
}

if __name__ == "__main__":
    shapes, *columns = zip(*ROW.findall((DOCS / "performance.md").read_text("utf-8")), strict=True)
    milliseconds, statsmodels, fastest = np.array(columns, float)
    figure, ax = pyplot.subplots(figsize=(8, 3), layout="constrained")
    ratios = (np.ones(len(shapes)), fastest, statsmodels)
    for k, (name, ratio) in enumerate(zip(COLOURS, ratios, strict=True)):
        places = np.arange(len(shapes)) + 0.28 * (k - 1)
        bars = ax.bar(places, ratio, 0.28, color=COLOURS[name], label=name)
        labels = [f"{r:.0f}×" for r in ratio] if k else [f"{m:.3g}\nms" for m in milliseconds]
        ax.bar_label(bars, labels, fontsize=8)
    ax.set(xticks=range(len(shapes)), xticklabels=shapes, yticks=[], ymargin=0.1)
    ax.set_title("Time of a logistic fit, as a multiple of glmfast's (rows × columns)", loc="left")
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.tick_params(length=0, labelsize=9)
    ax.legend(frameon=False, fontsize=9, loc="upper right")
    figure.savefig(DOCS / "benchmark.png", dpi=110)
