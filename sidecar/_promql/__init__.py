"""PromQL as a syntax tree that can be read, changed and written again."""
