"""The papers' objectives, as modules that any optimiser can minimise."""
