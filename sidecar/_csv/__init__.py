"""CSV files as people save them, for series and labels alike."""
