"""What may be claimed of an engine's proposal. Start at `certificate`."""
