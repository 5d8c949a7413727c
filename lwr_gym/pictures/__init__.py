"""Figures from scenarios and arrays. It knows no env, and loads Matplotlib only to draw."""
