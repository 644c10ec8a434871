"""What every other part shares: array types, records, statuses, and the hooks by which results are shown."""
