"""The version of Paceline. Both packages are built with it, and everything that shows a version reads it here."""

VERSION = "0.2.0"
