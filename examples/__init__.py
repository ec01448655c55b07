"""The networks of the paper, and a script that trains and converts them."""
