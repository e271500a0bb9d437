"""The device: translate, simulate, measure, differentiate."""
