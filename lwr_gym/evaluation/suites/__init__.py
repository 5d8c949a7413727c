"""Named sets of tasks, with the baselines' scores on them."""
