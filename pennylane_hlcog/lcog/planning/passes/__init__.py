"""The passes, each of which takes stages and gives stages that lead to the same results.

A stage holds the instructions of one operation. `planner.Planner` applies the passes in order, and
`planner.PASSES` lists those that only save time or memory.
"""
