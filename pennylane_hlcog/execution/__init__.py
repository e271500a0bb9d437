"""Running one tape, with or without shots.

`run` is the entry. It makes a `Circuit`, which is the tape checked and translated, and hands that
to `analytic` or to `sampled`. Those plan and simulate it, and `exact_results` or `sampled_results`
gives each kind of measurement. `normalise` and `boundary` prepare tapes for gradient methods. The
folder imports the layers up to `states`.
"""
