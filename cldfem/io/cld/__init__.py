"""Chord length distributions, from the frames that the sheet reader finds."""
