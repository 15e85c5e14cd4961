"""The fitted distribution of training rows or new ones, and the tables that are made from it."""
