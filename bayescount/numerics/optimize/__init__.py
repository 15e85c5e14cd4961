"""The safeguarded search: Newton's method from many starts, for any objective."""
