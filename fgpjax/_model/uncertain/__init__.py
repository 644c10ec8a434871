"""Coefficients and bounds that are not known for sure.

The user writes `distributions`. `reading` matches those of coefficients to the variables, and gives `forms`, each of
which has a figure that holds with some confidence. In a table a form is guarded on the sides that matter. `reading`
also turns a bound's distribution into a number.
"""
