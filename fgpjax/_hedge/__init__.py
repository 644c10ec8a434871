"""One plan for many scenarios, as one large sparse programme: the extensive form.

`entry` has `hedge`, which `choices` reads the arguments of. `extensive` solves the form: `tiling` says where each
scenario goes in it, `tiling` writes its table, and `expectation` its method. `conflict` and `appraisal` then ask further
questions of it, and `result` holds the answers.
"""
