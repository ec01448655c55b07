"""One step of a recurrent layer: its equations, in float, in integers and as builtin ops."""
