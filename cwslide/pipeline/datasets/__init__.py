"""The commands that make and read data: simulate, convert, info and fstat."""
