"""Gradients other than plain backpropagation, and the choice between them.

- `choice` resolves `diff_method`.
- `adjoint` and `adjoint_seed` are the adjoint method, and `reverse` is its fallback.
- `shift` is the parameter-shift method. `linear` reduces results to expectation values, `rules`
  chooses each parameter's rule, `stencils` makes it, and `step_sizes` sizes finite differences.
- `jax_callback` and `torch_function` let autograd backpropagate for those libraries, on a
  `hosted` tape.
- `guards` and `pennylane_transforms` refuse derivatives that would be silently wrong.

A "normalised" tape is one that `execution.normalise` has rewritten into operations and real
measurements that the device runs directly. This folder imports up to `execution`.
"""
