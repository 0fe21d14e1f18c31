"""Draws the README's chart from the tables of docs/performance.md: python -m bench.chart."""

import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot

DOCS = Path(__file__).parents[1] / "docs"
# The name, glmfast's time, and the ratios to statsmodels and to the fastest other peer.
ARRAYS = re.compile(r"\| (.+) binomial \| ([\d.]+) \|.*\| ([\d.]+)× .*: ([\d.]+)× ")
FLIGHTS = re.compile(r"\| Flights, `.*` \| ([\d.]+) s \|.*\| ([\d.]+)× \| ([\d,]+)× ")


def measurements():
    page = (DOCS / "performance.md").read_text("utf-8")
    seconds, glum, statsmodels = FLIGHTS.search(page).groups()
    yield "327,000 real flights", 1000 * float(seconds), statsmodels.replace(",", ""), glum
    yield from ARRAYS.findall(page)


if __name__ == "__main__":
    names, *columns = zip(*measurements(), strict=True)
    milliseconds, statsmodels, fastest = np.array(columns, float)
    figure, ax = pyplot.subplots(figsize=(8, 3.2), layout="constrained")
    peers = {"glum or scikit-learn": (fastest, "#d95f02"), "statsmodels": (statsmodels, "#7f9fbf")}
    for shift, (peer, (ratios, colour)) in zip((0.2, -0.2), peers.items(), strict=True):
        places = np.arange(len(names)) + shift
        bars = ax.barh(places, ratios - 1, 0.4, left=1, color=colour, label=f"against {peer}")
        ax.bar_label(bars, [f"{ratio:,.0f}×" for ratio in ratios], fontsize=8, padding=3)
    labels = [f"{name}:  {taken:.3g} ms" for name, taken in zip(names, milliseconds, strict=True)]
    ax.set(xscale="log", xlim=(1, 2 * statsmodels.max()), xticks=[], ylim=(len(names) - 0.5, -0.5))
    ax.set_yticks(range(len(names)), labels)
    ax.minorticks_off()
    figure.suptitle("How many times faster a logistic fit is, on a log scale", x=0.01, ha="left")
    ax.spines[["bottom", "right", "top"]].set_visible(False)
    ax.tick_params(length=0, labelsize=9)
    ax.legend(frameon=False, fontsize=9, loc="lower right", reverse=True)
    figure.savefig(DOCS / "benchmark.png", dpi=110)
