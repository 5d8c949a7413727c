"""Scored episodes as rows, CSV and tables."""
