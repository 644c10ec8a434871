"""Many scenarios at once.

Start at `entry`, whose `job` hands chunks of `scenarios` to a `kernel`.
"""
