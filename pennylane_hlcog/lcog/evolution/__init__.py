"""Evolution in time, and the states that it tends to.

In Fock form an evolution is the linear equation dy/dt = G(t) y, where y is a ket, or a density
operator written as a real vector. The modules here set that up and solve it:

- `generator` says what G is. `drive` holds its dependence on time as piecewise polynomials, which
  `envelope_fit` finds for a user's functions, and `clocks` lets a batch share those pieces.
- `integrate` is the entry point for arrays of amplitudes. It runs an `integrator`, reads the
  requested times with `sampled_states`, and returns one of the `outcomes`.
- `heisenberg` gives the motion of observables, with no state.

The folders have one job each:

- `truncation`: which entries of y are kept, and the error of leaving out the others.
- `propagators`: how to advance those entries by one step.
- `derivatives`: the gradients of an evolution.
- `semiclassical`: the classical motion of the modes, and generators in displaced bases.
- `frames`: evolution of bright light, in bases that follow that motion.
- `stationary`: steady states, eigenstates and decay rates.
- `gaussian`: evolutions that stay in Gaussian form, and need no Fock basis.
"""
