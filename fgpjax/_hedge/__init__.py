"""One plan for many scenarios, as one large sparse programme: the extensive form.

`entry` has `hedge`. `extensive` solves the form: `tiling` says where each scenario goes in it and writes its table, and
`expectation` writes its method. `appraisal` then says what the plan is worth, and `result` holds the answers.
"""
