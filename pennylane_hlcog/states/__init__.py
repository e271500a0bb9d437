"""`HybridState`: reading it, storing it and preparing it again. It imports up to `translation`."""
