"""Which basis states an evolution holds, and the error of leaving out the rest."""
