"""Gradients other than backpropagation, and the choice between them.

It imports up to `execution`.
"""
