"""`dpfilter-report`: taking part through a pipe."""
