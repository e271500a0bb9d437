"""Overlaps between all pairs of Gaussian kets: the costly part of a read-out.

`matrix_elements` is the entry point. It cuts the pairs into blocks (`tiling`), traces each pair in
closed form (`pair_formula`), and then either sums exponentials (`exponential_sum`) or evaluates
moments pair by pair (`pair_moments`). This package imports up to `gaussian`.
"""
