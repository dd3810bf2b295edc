"""PCR and CAR in torch. Axes are pages, targets (the items shown), behaviours and embedding."""
