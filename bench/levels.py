"""How often each diagnostic rejects a true model at 5%: python -m bench.levels.

It fails if a test does not keep its level.
"""

import argparse
import sys
from collections import Counter, defaultdict

from tests.diagnostics.true_models import MODELS, TESTS, keeps_level, pvalues

REPEATS = {100: 1000, 1000: 600, 10_000: 150, 100_000: 50}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=list(REPEATS), choices=REPEATS)
    parser.add_argument("--models", nargs="+", default=[""], help="parts of their names")
    parser.add_argument("--tests", nargs="+", default=list(TESTS), choices=TESTS)
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of draws")
    chosen = parser.parse_args()

    failures, rejected, given = [], defaultdict(Counter), defaultdict(Counter)
    for n in chosen.rows:
        repeats = round(chosen.share * REPEATS[n])
        for model in (name for name in MODELS if any(part in name for part in chosen.models)):
            rates = []
            for (test, row), values in pvalues(model, n, repeats, chosen.tests).items():
                count = int((values < 0.05).sum())
                rejected[test][n] += count
                given[test][n] += len(values)
                rates.append(f"{row} {100 * count / repeats:.1f}")
                if not keeps_level(test, values, repeats):
                    failures.append(f"{test} ({row}), {model}, {n:,} rows: {count} of {repeats}")
            print(f"{n:,} rows, {model}: {', '.join(rates)}", flush=True)

    print("\nPer cent of all p-values below 0.05")
    for test, sizes in given.items():
        rates = [f"{n:,} rows {100 * rejected[test][n] / size:.1f}" for n, size in sizes.items()]
        print(f"{test}: {', '.join(rates)}")
    if failures:
        sys.exit("\n".join(["\nLevels that are not kept:", *failures]))


if __name__ == "__main__":
    main()
