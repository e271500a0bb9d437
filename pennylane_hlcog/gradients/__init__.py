"""Gradients other than backpropagation, and the choice between them."""
