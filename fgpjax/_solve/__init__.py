"""A solve from end to end. Each module hands on to the next, and none calls back.

`entry` has `solve`, which `inputs` prepares for. In `refinement`, `levels` proposes a plan and `verdict` judges it.
Then `answer` measures the plan, with derivatives from `replay`, and `solution` holds the result.
"""
