"""From a formula and a frame to a design. Importing these modules loads pandas and formulaic."""
