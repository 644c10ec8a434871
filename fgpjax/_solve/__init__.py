"""A solve from end to end. Each module hands on to the next, and none calls back.

`entry` has `solve`, which `inputs` prepares for and `driver` runs. `finding` tries the `shortcut`, and then
`refinement`, in which `levels` proposes a plan. `verdict` judges either. Then `answer` measures the plan, with
derivatives from `replay`, and `solution` holds the result.
"""
