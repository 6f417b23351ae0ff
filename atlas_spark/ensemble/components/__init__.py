"""The components that all series share. `decomposition.py` fits them in order, in a few passes over the blocks.

    sales = level x seasonal index x promotion lift x calendar lift

A lift is a factor on sales that is known ahead of time. A cell's exposure is its lifts where it has a row, and zero
elsewhere, so that a sum of sales over a sum of exposures is a level.
"""
