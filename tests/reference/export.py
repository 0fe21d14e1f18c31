"""Prints the simulated samples as JSON, for families.R."""

import itertools
import json

from tests.samples import FAMILIES, LINKS, WEIGHTS, sample

cases = {}
for key in itertools.product(FAMILIES, LINKS, WEIGHTS):
    _, y, x, arguments = sample(*key)
    arrays = {name: values.tolist() for name, values in {"y": y, "x": x, **arguments}.items()}
    cases["-".join(key)] = {"family": key[0], "link": key[1], **arrays}
print(json.dumps(cases))
