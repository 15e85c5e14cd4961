"""Objectives, their curvature, and the search for their maxima. Nothing here knows of tables."""
