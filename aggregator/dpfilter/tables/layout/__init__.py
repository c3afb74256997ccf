"""Which of a grid's rows and columns hold the times, the ids and the readings."""
