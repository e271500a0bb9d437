"""Deciding how a circuit runs.

A mode can be held in Gaussian form, as a sum of Gaussians, which is exact but may double in length
with each controlled gate. Or it can be held in Fock form, as amplitudes on truncated levels, whose
number multiplies with each mode. Which is faster can differ by many orders of magnitude.

- `survey` says what a circuit does to each set of coupled modes.
- `costs` estimates what that takes in each form.
- `routes` orders the choices of form, which are called routes.
- `planner` makes a `Plan` for a route, by rewriting the circuit's stages with the `passes`.
- `attempts` runs plans until one can be trusted.

`forms` predicts the final forms without running, and `correlations` plans the circuits behind
two-time correlations and spectra.
"""
