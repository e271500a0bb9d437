"""Running one tape, with or without shots. It imports up to `states`."""
