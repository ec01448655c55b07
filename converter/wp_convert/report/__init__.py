"""The report of a conversion, as text and as a web page."""
