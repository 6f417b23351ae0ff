"""The engines that hold blocks of data and run functions on them, in this process or on Spark's executors."""
