"""Tables as spreadsheets save them, and the series table."""
