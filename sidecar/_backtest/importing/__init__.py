"""What `labels import` needs from the past: the points of old labels, and the series of old incidents."""
