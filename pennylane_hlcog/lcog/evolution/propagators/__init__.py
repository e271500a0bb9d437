"""Single steps of dy/dt = G y for a sparse matrix G, and the choice among them.

Every method returns a `step.PropagatorStep`. The choice is made in three stages:

- `stepper` is the entry point. While G depends on time it sums a Taylor series (`driven_taylor`),
  with the length that `driven_step_control` chooses.
- While G is constant, `constant_generator` weighs the cost of a `dense_exponential`, a
  `rational_krylov` step and a polynomial in G.
- `polynomial_steps` picks that polynomial: `faber` as a rule, `arnoldi` under strong damping, and
  `taylor` when tiny entries must keep their digits.
"""
