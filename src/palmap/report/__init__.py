"""The HTML page, and the charts and map images that the reports of several methods share.

A method's report.py returns a list of the parts in page.py, and run_page.py writes them out.
figures.py and maps.py import matplotlib, which is slow to load; the other modules do not.
"""
