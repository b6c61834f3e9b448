"""Every form of data, and its translation into the rows that the stages read."""
