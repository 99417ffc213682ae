"""The maths, on arrays in memory. `recipe.py` lists its steps."""
