"""From rows to the optimum: passes, starting values, Newton's method, and the hard cases."""
