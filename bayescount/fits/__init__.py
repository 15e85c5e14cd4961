"""The record of a fit, which the engines make and everything above them reads."""
