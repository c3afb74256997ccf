"""From readings at any rate to one value for each step. All of it stays in memory."""
