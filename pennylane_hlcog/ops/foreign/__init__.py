"""Other packages' operators for modes, as ours. It imports the operators beside it."""
