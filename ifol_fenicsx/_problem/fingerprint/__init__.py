"""Whether two problems are the same: a record of one, and its comparison with the other."""
