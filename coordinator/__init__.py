"""The build engine, and in `app` and `cli` the program that is made of it and the recipes."""

VERSION = "0.2.0"
