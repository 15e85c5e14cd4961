"""The version, for the files and pages that state it."""

VERSION = "0.1.0"
