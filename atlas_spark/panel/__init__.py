"""The panel: sales by store, product and period, in the packed form that every model reads.

A panel holds one time series for each store-product pair that has rows, all on one calendar. Its series are divided
into blocks (`Block`), and each block into tiles (`Tile`). This package does not use Spark.
"""
