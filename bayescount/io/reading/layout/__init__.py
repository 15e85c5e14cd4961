"""Telling the heading, the data and the notes of a grid apart."""
