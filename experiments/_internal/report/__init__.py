"""Reads finished runs, finds their symptoms, and writes the page."""
