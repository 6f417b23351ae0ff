"""Converts sales rows, in any order, into a panel, moving each row from Spark into Python only once.

The steps, and the terms for what they produce:

- The rows are parsed into slabs. A slab is a batch of up to about two million rows, with ids and times
  dictionary-encoded.
- Each slab has a survey: a summary of its distinct ids and times, its counts and its extremes.
- From the sum of the surveys, the driver builds the axes and assigns the stores to blocks.
- Each slab is cut into pieces. A piece is the rows of one slab that belong to one block.
- The pieces are shuffled, and those of each block are joined into its series.

`atlas_spark.panel` defines panels, blocks and tiles.
"""
