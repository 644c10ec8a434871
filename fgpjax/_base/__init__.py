"""What every other part shares: array types and masks, records, statuses, and the hooks by which results are shown.

Start at `backend`, and then `loops`.
"""
