"""Each pass takes stages and gives stages that make the same state. `planner.PASSES` lists them."""
