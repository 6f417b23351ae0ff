"""Sources that only Spark can read: catalog tables, Delta tables, lakes, large files and Spark frames."""
