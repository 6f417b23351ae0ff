"""Local competition: what a store's opening or closing does to the sales of its neighbours.

    store_sales.py   each store's sales by period, and from those its size, its assortment and its dates
    neighbours.py    the pairs of sites that are near each other
    gravity.py       a gravity (Huff) model, which turns openings and closings into steps in the neighbours' sales
    event_study.py   learns that model from the openings and closings in the history
    local_market.py  all of these as they are saved, and under a store plan
    steps.py         the steps, as factors on past and future sales
    rival_pairs.py   the pairs of the `rivals` table, with cross_prices.py for one kind of evidence

A past step is a known factor in a series' exposure, like a promotion's lift, so neither a trend nor a season is learnt
from it. A planned one multiplies the forecast.
"""
