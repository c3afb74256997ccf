"""`dpfilter admin`: what an operator does from outside, and the service that answers in the daemon."""
