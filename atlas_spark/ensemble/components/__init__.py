"""The components that all series share. `decomposition.py` fits them in order, in a few passes over the blocks.

    sales = level x seasonal index x promotion lift x calendar lift

A lift is a factor on sales that is known ahead of time. As in Poisson regression, a cell's exposure is what multiplies
its level, and is zero without a row; so a sum of sales over a sum of exposures is a level. `lift_exposure` gives it
before the season is known, and `SeriesHistory.exposure` includes the season.
"""
