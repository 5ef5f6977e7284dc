"""Tables in whatever form a spreadsheet saved them, and the table of time series."""
