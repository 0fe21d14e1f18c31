"""From the user's arrays and frames to rows that the compiled core can read."""
