"""Single steps of dy/dt = G y for a sparse matrix G, and the choice among them."""
